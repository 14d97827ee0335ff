//! The values for a statement's parameters, with a function for each SQL type.

use std::ffi::c_char;
use std::sync::Mutex;

use freshetdb::chrono::FixedOffset;
use freshetdb::{Arguments, Geometry, Interval, Session, SqlArray, Uuid, Value};

use crate::boundary::{attempt, catch, free, items, lock, optional_text, required, text, utf8};
use crate::database::FreshetDatabase;
use crate::element::sql_type;
use crate::error::{FreshetError, Result};
use crate::given::Given;

/// Values for the parameters of a statement, for any number of runs.
///
/// Each freshet_bind_* adds one. With a NULL `name` it is that of the next `$1` or `?`, and with
/// "id" it is that of `:id`.
#[derive(Default)]
pub struct FreshetParams(Mutex<Vec<(Option<String>, Given)>>);

/// The values for a run of `sql` in a session.
pub(crate) fn arguments(
    params: Option<&FreshetParams>,
    open: &FreshetDatabase,
    session: &mut Session,
    sql: &str,
) -> Result<Arguments> {
    let Some(params) = params else { return Ok(Arguments::new()) };
    let bound = lock(&params.0)?;
    let is_open = bound.iter().any(|(_, given)| given.is_open());
    let parsed = is_open.then(|| open.statements.prepare(sql)).transpose()?;
    let names = parsed.as_ref().map_or(&[][..], |it| it.parameter_names());
    let place = |index: usize| match &bound[index].0 {
        Some(name) => names.iter().position(|it| it == name),
        None => Some(index),
    };
    let raw = (0..bound.len()).filter(|&it| matches!(bound[it].1, Given::Raw(_))).filter_map(place);
    let wanted =
        parsed.as_ref().map(|it| open.wanted.of(session, &open.database, it, raw.collect()));
    let (wanted, mut all) = (wanted.transpose()?.unwrap_or_default(), Arguments::new());
    for (index, (name, given)) in bound.iter().enumerate() {
        let value = match place(index).and_then(|place| wanted.get(place)) {
            Some(&wanted) => given.fitted(wanted),
            None => Ok(given.plain()),
        };
        all =
            match name {
                Some(name) => all
                    .named(name, value.map_err(|it| it.within(format_args!("parameter :{name}")))?),
                None => all
                    .with(value.map_err(|it| it.within(format_args!("parameter {}", index + 1)))?),
            };
    }
    Ok(all)
}

/// # Safety
/// `params` is NULL or a handle, and `name` is NULL or a string.
unsafe fn give(
    params: *mut FreshetParams,
    name: *const c_char,
    given: impl FnOnce() -> Result<Given>,
) -> Option<Box<FreshetError>> {
    attempt(|| {
        // SAFETY: the contract is the same.
        let (params, name) = unsafe { (params.as_ref(), optional_text(name, "name")?) };
        let bound = (name.map(String::from), given()?);
        lock(&required(params, "params")?.0)?.push(bound);
        Ok(())
    })
}

/// # Safety
/// As for [`give`].
unsafe fn bind(
    params: *mut FreshetParams,
    name: *const c_char,
    value: impl FnOnce() -> Result<Value>,
) -> Option<Box<FreshetError>> {
    // SAFETY: the contract is the same.
    unsafe { give(params, name, || value().map(Given::Exact)) }
}

/// Makes a list with no values.
#[unsafe(no_mangle)]
pub extern "C" fn freshet_params_new() -> Box<FreshetParams> {
    Box::default()
}

/// Removes all the values.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_params_clear(params: *mut FreshetParams) {
    // SAFETY: the caller passes a handle or NULL.
    let params = unsafe { params.as_ref() };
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
    params: *mut FreshetParams,
    name: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Null)) }
}

/// Adds a BOOLEAN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_boolean(
    params: *mut FreshetParams,
    name: *const c_char,
    value: bool,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds an INTEGER.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_integer(
    params: *mut FreshetParams,
    name: *const c_char,
    value: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds a FLOAT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_float(
    params: *mut FreshetParams,
    name: *const c_char,
    value: f64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(value.into())) }
}

/// Adds a DECIMAL, from digits such as "-12.50".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_decimal(
    params: *mut FreshetParams,
    name: *const c_char,
    digits: *const c_char,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and a string.
    unsafe { bind(params, name, || Ok(Value::Decimal(text(digits, "digits")?.parse()?))) }
}

/// Adds a TEXT of `len` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_text(
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
    name: *const c_char,
    value: *const u8,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe { bind(params, name, || Ok(items(value, len, "value")?.into())) }
}

/// Adds bytes that are read as what the statement takes there: UTF-8 for TEXT or JSON, and
/// little-endian floats for a VECTOR. Anywhere else they are BYTES.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_raw(
    params: *mut FreshetParams,
    name: *const c_char,
    value: *const u8,
    len: usize,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL, and `len` bytes.
    unsafe { give(params, name, || Ok(Given::Raw(items(value, len, "value")?.into()))) }
}

/// Adds a UUID, from its 16 bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_uuid(
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
    name: *const c_char,
    days: i32,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Date(days))) }
}

/// Adds a TIME, in microseconds since midnight.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_time(
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
    name: *const c_char,
    micros: i64,
) -> Option<Box<FreshetError>> {
    // SAFETY: the caller passes a name or NULL.
    unsafe { bind(params, name, || Ok(Value::Timestamp(micros))) }
}

/// Adds a TIMESTAMPTZ, in microseconds since 1970 in UTC. Where the statement takes a DATE, that is
/// its date in the zone that is `offset_seconds` ahead of UTC.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_timestamptz(
    params: *mut FreshetParams,
    name: *const c_char,
    micros: i64,
    offset_seconds: i32,
) -> Option<Box<FreshetError>> {
    let instant = || match FixedOffset::east_opt(offset_seconds) {
        Some(zone) => Ok(Given::Instant(micros, zone)),
        None => Err(FreshetError::invalid("a zone is less than a day from UTC")),
    };
    // SAFETY: the caller passes a name or NULL.
    unsafe { give(params, name, instant) }
}

/// Adds an INTERVAL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn freshet_bind_interval(
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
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
    params: *mut FreshetParams,
    name: *const c_char,
    element_type: u32,
    elements: Option<&FreshetParams>,
) -> Option<Box<FreshetError>> {
    let array = || {
        let elements = lock(&required(elements, "elements")?.0)?;
        let elements = elements.iter().map(|(_, given)| given);
        let array = SqlArray::new(sql_type(element_type)?, elements.clone().map(Given::plain))?;
        Ok(Given::Array(array.into(), elements.cloned().collect()))
    };
    // SAFETY: the caller passes a name or NULL.
    unsafe { give(params, name, array) }
}
