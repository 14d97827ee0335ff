//! A connection's settings, for SET, RESET and SHOW. Those of the database are PRAGMA's.
//!
//! Most are fixed. Drivers set them all the same, which is taken if it asks for what already holds.

use std::collections::BTreeMap;
use std::time::Duration;

use pgwire::messages::startup::ParameterStatus;

use super::fault::{Result, fault, refuse};
use super::wire::Wire;

const APPLICATION: &str = "application_name";
const TIMEOUT: &str = "statement_timeout";
/// PostgreSQL's own limit. It keeps the name within a message of status.
const MAX_VALUE_BYTES: usize = 63;

struct Setting {
    name: &'static str,
    default: &'static str,
    /// The other ways to ask for the default, in lower case. With `None`, any value is taken.
    spellings: Option<&'static [&'static str]>,
    /// Whether the client is told of it at startup.
    is_reported: bool,
}

const fn fixed(
    name: &'static str,
    default: &'static str,
    spellings: &'static [&'static str],
) -> Setting {
    Setting { name, default, spellings: Some(spellings), is_reported: true }
}

const fn free(name: &'static str, default: &'static str) -> Setting {
    Setting { name, default, spellings: None, is_reported: false }
}

const fn unreported(setting: Setting) -> Setting {
    Setting { is_reported: false, ..setting }
}

/// Clients choose their queries by `server_version`.
static SETTINGS: &[Setting] = &[
    fixed("server_version", concat!("15.0 (Freshet ", env!("CARGO_PKG_VERSION"), ")"), &[]),
    fixed("freshet_version", env!("CARGO_PKG_VERSION"), &[]),
    fixed("server_encoding", "UTF8", &[]),
    fixed("client_encoding", "UTF8", &["utf-8", "unicode", "sql_ascii"]),
    fixed("DateStyle", "ISO, MDY", &["iso", "iso, ymd", "iso, dmy", "iso,mdy"]),
    fixed("IntervalStyle", "postgres", &[]),
    fixed("TimeZone", "UTC", &["etc/utc", "gmt", "0", "+00", "+00:00", "local"]),
    fixed("integer_datetimes", "on", &[]),
    fixed("standard_conforming_strings", "on", &["true"]),
    unreported(fixed("server_version_num", "150000", &[])),
    unreported(fixed("search_path", "public", &["$user, public", "\"$user\", public"])),
    unreported(fixed("bytea_output", "hex", &[])),
    Setting { is_reported: true, ..free(APPLICATION, "") },
    free("client_min_messages", "notice"),
    free("extra_float_digits", "1"),
    // Until it is set, it is the database's.
    free(TIMEOUT, ""),
];

fn find(name: &str) -> Option<&'static Setting> {
    SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name))
}

#[derive(Default)]
pub(super) struct Settings {
    values: BTreeMap<&'static str, String>,
    /// Those of the startup message, which RESET goes back to.
    initial: BTreeMap<&'static str, String>,
}

impl Settings {
    pub fn exists(name: &str) -> bool {
        find(name).is_some()
    }

    pub fn at_startup(mut parameters: BTreeMap<String, String>) -> Result<Self> {
        let mut settings = Self::default();
        let options = parameters.remove("options").unwrap_or_default();
        for option in options.split_whitespace().filter(|&word| word != "-c") {
            let assignment = option.trim_start_matches("--").trim_start_matches("-c");
            let (name, value) = assignment.split_once('=').unwrap_or((assignment, ""));
            settings.set(name, Some(value))?;
        }
        for (name, value) in parameters {
            // JDBC sends its machine's zone unasked. It hears ours in reply, and each instant has an offset.
            if !name.eq_ignore_ascii_case("TimeZone") {
                settings.set(&name, Some(value.trim_matches('\'')))?;
            }
        }
        settings.initial = settings.values.clone();
        Ok(settings)
    }

    /// With no value, it is reset.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        let Some(&Setting { name, default, spellings, .. }) = find(name) else {
            refuse!(
                "42704",
                "a connection has no setting \"{name}\". For the database's, use PRAGMA"
            );
        };
        let value = value.or(self.initial.get(name).map(String::as_str));
        match (value, spellings) {
            (None, _) => _ = self.values.remove(name),
            (Some(value), None) => {
                let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
                if name == TIMEOUT {
                    duration(value)?;
                }
                self.values.insert(name, value.into());
            }
            (Some(value), Some(others)) => {
                if !others.iter().chain([&default]).any(|it| it.eq_ignore_ascii_case(value)) {
                    refuse!("0A000", "{name} is always '{default}'");
                }
            }
        }
        Ok(())
    }

    pub fn reset(&mut self) {
        self.values = self.initial.clone();
    }

    /// A setting's own name and its value, unless that is the database's.
    pub fn get(&self, name: &str) -> Option<(&'static str, &str)> {
        let &Setting { name, default, .. } = find(name)?;
        let own = self.values.get(name).map(String::as_str);
        Some((name, own.or((name != TIMEOUT).then_some(default))?))
    }

    pub fn statement_timeout(&self) -> Option<Duration> {
        duration(self.values.get(TIMEOUT)?).ok()
    }

    pub fn report(&self, wire: &mut Wire, user: &str, is_admin: bool) -> Result<()> {
        let reported =
            SETTINGS.iter().filter(|it| it.is_reported).filter_map(|it| self.get(it.name));
        let identity = [
            ("session_authorization", user),
            ("is_superuser", if is_admin { "on" } else { "off" }),
        ];
        reported.chain(identity).try_for_each(|(name, value)| {
            wire.send(ParameterStatus::new(name.into(), value.into()))
        })
    }
}

fn duration(text: &str) -> Result<Duration> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let units =
        [("", 1e-3), ("ms", 1e-3), ("s", 1.0), ("min", 60.0), ("h", 3600.0), ("d", 86400.0)];
    let unit = units.into_iter().find(|(unit, _)| *unit == &text[number.len()..]);
    let seconds = number.trim().parse().ok().zip(unit).map(|(n, (_, each)): (f64, _)| n * each);
    seconds
        .filter(|&seconds| seconds <= f64::from(i32::MAX))
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or_else(|| {
            fault!("22023", "{TIMEOUT} is a time such as 500 (milliseconds), '5s' or '2min'")
        })
}
