//! The values for a statement's parameters, with a function for each SQL type.

use std::ffi::c_char;
use std::sync::Mutex;

use freshetdb::{Arguments, Geometry, Interval, SqlArray, Uuid, Value};

use crate::boundary::{attempt, catch, free, items, lock, optional_text, required, text, utf8};
use crate::element::sql_type;
use crate::error::{FreshetError, Result};

/// Values for the parameters of a statement, for any number of runs.
///
/// Each freshet_bind_* adds one. With a NULL `name` it is that of the next `$1` or `?`, and with
/// "id" it is that of `:id`.
#[derive(Default)]
pub struct FreshetParams(Mutex<Vec<(Option<String>, Value)>>);

pub(crate) fn arguments(params: Option<&FreshetParams>) -> Result<Arguments> {
    let Some(params) = params else { return Ok(Arguments::new()) };
    Ok(lock(&params.0)?.iter().fold(Arguments::new(), |all, (name, value)| match name {
        Some(name) => all.named(name, value),
        None => all.with(value),
    }))
}

/// # Safety
/// `name` is NULL or a string.
unsafe fn bind(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: impl FnOnce() -> Result<Value>,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        // SAFETY: the contract is the same.
        let bound = (unsafe { optional_text(name, "name") }?.map(String::from), value()?);
        lock(&required(params, "params")?.0)?.push(bound);
        Ok(())
    })
}

/// Makes a list with no values.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_params_new() -> Box<FreshetParams> {
    Box::default()
}

/// Removes all the values.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_params_clear(params: Option<&FreshetParams>) {
    _ = catch(|| lock(&required(params, "params")?.0).map(|mut values| values.clear()));
}

/// Frees a list of values.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_params_free(params: Option<Box<FreshetParams>>) {
    free(params);
}

/// Adds NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_null(
    params: Option<&FreshetParams>,
    name: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Null)) }
}

/// Adds a BOOLEAN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_boolean(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: bool,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds an INTEGER.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_integer(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds a FLOAT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_float(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: f64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds a DECIMAL, from digits such as "-12.50".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_decimal(
    params: Option<&FreshetParams>,
    name: *const c_char,
    digits: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and a string.
    unsafe { bind(params, name, || Ok(Value::Decimal(text(digits, "digits")?.parse()?))) }
}

/// Adds a TEXT of `len` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_text(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: *const c_char,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe { bind(params, name, || Ok(utf8(items(value.cast(), len, "value")?, "value")?.into())) }
}

/// Adds BYTES.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_bytes(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: *const u8,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe { bind(params, name, || Ok(items(value, len, "value")?.into())) }
}

/// Adds a UUID, from its 16 bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_uuid(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: *const u8,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and 16 bytes.
    unsafe {
        bind(params, name, || {
            Ok(Uuid::from_bytes(*required(value.cast::<[u8; 16]>().as_ref(), "value")?).into())
        })
    }
}

/// Adds a JSON document of `len` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_json(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: *const c_char,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe {
        bind(params, name, || {
            Ok(Value::Json(utf8(items(value.cast(), len, "value")?, "value")?.parse()?))
        })
    }
}

/// Adds a DATE, in days since 1970.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_date(
    params: Option<&FreshetParams>,
    name: *const c_char,
    days: i32,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Date(days))) }
}

/// Adds a TIME, in microseconds since midnight.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_time(
    params: Option<&FreshetParams>,
    name: *const c_char,
    micros: i64,
) -> Option<Box<FreshetError>> {
    let time = || match micros {
        0..=86_400_000_000 => Ok(Value::Time(micros)),
        _ => Err(FreshetError::invalid("a TIME is from 00:00:00 to 24:00:00")),
    };
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, time) }
}

/// Adds a TIMESTAMP, in microseconds since 1970.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_timestamp(
    params: Option<&FreshetParams>,
    name: *const c_char,
    micros: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Timestamp(micros))) }
}

/// Adds a TIMESTAMPTZ, in microseconds since 1970 in UTC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_timestamptz(
    params: Option<&FreshetParams>,
    name: *const c_char,
    micros: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::TimestampTz(micros))) }
}

/// Adds an INTERVAL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_interval(
    params: Option<&FreshetParams>,
    name: *const c_char,
    months: i32,
    days: i32,
    micros: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Interval::new(months, days, micros)?.into())) }
}

/// Adds a VECTOR of `len` floats.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_vector(
    params: Option<&FreshetParams>,
    name: *const c_char,
    value: *const f32,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` floats.
    unsafe { bind(params, name, || Ok(items(value, len, "value")?.into())) }
}

/// Adds a GEOMETRY, from `len` bytes of WKB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_geometry(
    params: Option<&FreshetParams>,
    name: *const c_char,
    wkb: *const u8,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe { bind(params, name, || Ok(Geometry::from_wkb(items(wkb, len, "wkb")?)?.into())) }
}

/// Adds an array of the values in `elements`, each converted as by CAST to `element_type`,
/// which is one of FRESHET_TYPE_*.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_array(
    params: Option<&FreshetParams>,
    name: *const c_char,
    element_type: u32,
    elements: Option<&FreshetParams>,
) -> Option<Box<FreshetError>> {
    let array = || {
        let elements = lock(&required(elements, "elements")?.0)?;
        Ok(SqlArray::new(sql_type(element_type)?, elements.iter().map(|(_, value)| value))?.into())
    };
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, array) }
}
