//! Crashes, full disks and failed calls, on a simulated file system.
