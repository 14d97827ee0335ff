//! The options that the source and the sink share.

use std::num::NonZeroU16;
use std::time::Duration;

use super::client::{Address, Endpoint, Login, Mechanism};
use crate::host::Settings;

pub const SHARED: [&str; 9] =
    ["brokers", "topic", "format", "tls", "sslrootcert", "sasl", "user", "password", "timeout"];

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    Debezium,
}

pub fn format(settings: &Settings) -> Result<Format, String> {
    choice(settings, "format", &[("json", Format::Json), ("debezium", Format::Debezium)])
}

pub fn address(settings: &Settings) -> Result<Address, String> {
    let brokers = settings.required("brokers")?.split(',').map(endpoint).collect::<Option<_>>();
    let brokers =
        brokers.ok_or("the option \"brokers\" must be a list such as 'one:9092, two:9092'")?;
    let roots = settings.text("sslrootcert").map(String::from);
    let has_tls = flag(settings, "tls", roots.is_some())?;
    if roots.is_some() && !has_tls {
        return Err("the option \"sslrootcert\" is of no use with tls = false".into());
    }
    let timeout = seconds(settings, "timeout", 60)?;
    Ok(Address { brokers, has_tls, roots, login: login(settings)?, timeout })
}

/// The first is the default.
pub fn choice<T: Copy>(settings: &Settings, name: &str, all: &[(&str, T)]) -> Result<T, String> {
    let given = settings.text(name).unwrap_or(all[0].0);
    let found = all.iter().find(|(word, _)| word.eq_ignore_ascii_case(given));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let words = Vec::from_iter(all.iter().map(|(word, _)| format!("'{word}'")));
        format!("the option \"{name}\" must be one of {}", words.join(", "))
    })
}

pub fn flag(settings: &Settings, name: &str, default: bool) -> Result<bool, String> {
    Ok(settings.parsed(name, "true or false")?.unwrap_or(default))
}

pub fn seconds(settings: &Settings, name: &str, default: u16) -> Result<Duration, String> {
    let given = settings.parsed::<NonZeroU16>(name, "a number of seconds from 1 to 65535")?;
    Ok(Duration::from_secs(given.map_or(default, NonZeroU16::get).into()))
}

pub fn check_topic(name: &str) -> Result<(), String> {
    let is_legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    if name.len() <= 249 && name.chars().all(is_legal) && !["", ".", ".."].contains(&name) {
        return Ok(());
    }
    Err("a topic's name is at most 249 ASCII letters, digits, dots, hyphens and underscores".into())
}

fn login(settings: &Settings) -> Result<Option<Login>, String> {
    let mechanisms = Mechanism::ALL.map(|mechanism| (mechanism.name(), mechanism));
    if settings.text("sasl").is_some() {
        return Ok(Some(Login {
            mechanism: choice(settings, "sasl", &mechanisms)?,
            user: settings.required("user")?.into(),
            password: settings.required("password")?.into(),
        }));
    }
    if settings.text("user").or(settings.text("password")).is_some() {
        return Err(
            "a user and a password need the option \"sasl\", such as 'SCRAM-SHA-512'".into()
        );
    }
    Ok(None)
}

/// A URL is refused, since it could hold a password, which the system table would show.
fn endpoint(text: &str) -> Option<Endpoint> {
    let (host, port) = text.trim().rsplit_once(':')?;
    let inside = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_legal = |c: char| c.is_alphanumeric() || "._-".contains(c);
    let is_host = match inside {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.chars().all(is_legal),
    };
    let port = port.parse::<NonZeroU16>().ok()?.get();
    is_host.then(|| Endpoint { host: inside.unwrap_or(host).into(), port })
}
