//! Functions about the database and its values.

use std::time::Duration;

use datafusion::functions::string;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{Result, bail};

use crate::functions::builtin::*;

/// How long a sleeping statement may go without seeing that it was canceled.
const NAP: Duration = Duration::from_millis(5);

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("version", &[], TEXT, |_| Ok(concat!("Freshet ", env!("CARGO_PKG_VERSION")).into())),
    row("typeof", &[Type::Any], TEXT, |a| {
        Ok(match a.value(0).sql_type() {
            None => "NULL".into(),
            Some(SqlType::Vector { .. }) => "VECTOR".into(),
            Some(other) => other.unrounded().to_string().into(),
        })
    })
    .takes_nulls(),
    row("sleep pg_sleep", &[FLOAT], INTEGER, |a| sleep(a.float(0))).volatile(),
    kernel("gen_random_uuid", &[], Type::Exactly(SqlType::Uuid), string::uuid).volatile(),
];

fn sleep(seconds: f64) -> Result<Value> {
    let Ok(length) = Duration::try_from_secs_f64(if seconds < 0.0 { 0.0 } else { seconds }) else {
        bail!(InvalidArgument, "sleep() cannot wait for {} seconds", Value::from(seconds));
    };
    let start = std::time::Instant::now();
    while let Some(left) = length.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
        std::thread::sleep(left.min(NAP));
    }
    Ok(0.into())
}
