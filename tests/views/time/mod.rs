//! Windows, watermarks and the clock.

crate::scripts::scripts!("views": time_windows);
