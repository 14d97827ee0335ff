//! Scalar functions. Those that PostgreSQL has are also compared with it, in the CLI's tests.

use freshetdb::Database;

crate::scripts::scripts!("functions": calls dates json numbers text);
