//! Functions about the database and its values.

use std::time::Duration;

use datafusion::functions::string;
use freshet_storage::data::{SqlType, Value};
use freshet_storage::{PUBLIC, Result, bail};

use crate::functions::builtin::*;
use crate::interrupt;

pub(super) static FUNCTIONS: &[Builtin] = &[
    row("version", &[], TEXT, |_| Ok(concat!("Freshet ", env!("CARGO_PKG_VERSION")).into())),
    row("current_database current_catalog", &[], TEXT, |_| Ok("freshet".into())),
    row("current_schema", &[], TEXT, |_| Ok(PUBLIC.into())),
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
    interrupt::sleep(length).map(|()| 0.into())
}
