//! The catalog and the settings, as SQL shows them.

mod create;
mod pragma;

crate::scripts::scripts!("system": information_schema show);
