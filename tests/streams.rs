//! Streams: watermarks, late rows, duplicates, retention and ticks.

crate::scripts::scripts!("streams": definitions rows alter);
