//! Where a server is, and whom to log in as.

use std::num::NonZeroU16;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

const FORM: &str = "a server's URL looks like postgres://user:password@host:port/database?sslmode=require, with %40 for an @ in the password, %2F for a / and %23 for a #";

/// It has no `Debug`, since it holds the password.
#[derive(Clone)]
pub struct Address {
    /// A name, or an IP address with no brackets.
    pub host: String,
    pub port: u16,
    pub database: String,
    pub user: String,
    pub password: Option<String>,
    pub tls: Tls,
    /// How long the server may be silent until we have logged in.
    pub timeout: Duration,
}

/// libpq's `sslmode`.
#[derive(Clone, Debug, PartialEq)]
pub enum Tls {
    Disable,
    Prefer,
    Require,
    /// With a PEM file of root certificates, or else with the system's.
    VerifyFull(Option<String>),
}

impl Address {
    /// Whether a location is meant as a server's.
    pub fn is_url(text: &str) -> bool {
        text.starts_with("postgres://") || text.starts_with("postgresql://")
    }

    /// Reads a URL as libpq does, but the user and the database are `freshet` by default.
    /// No error repeats a part of it, which may be a misplaced password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let url =
            Url::parse(text).ok().filter(|url| Self::is_url(text) && url.fragment().is_none());
        let url = url.ok_or(FORM)?;
        // It is the end of a password that has a bare `/` or `?`.
        if url.path().contains('@') || url.query().is_some_and(|query| query.contains('@')) {
            return Err(FORM.into());
        }
        let named = |text: &str| if text.is_empty() { Ok("freshet".into()) } else { decode(text) };
        let mut address = Self {
            host: match url.host().ok_or(FORM)? {
                Host::Ipv6(address) => address.to_string(),
                other => decode(&other.to_string())?,
            },
            port: url.port().unwrap_or(5432),
            database: named(url.path().trim_start_matches('/'))?,
            user: named(url.username())?,
            password: url.password().map(decode).transpose()?,
            tls: Tls::Prefer,
            timeout: Duration::from_secs(60),
        };
        let (mut mode, mut roots) = (None, None);
        for pair in url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or(FORM)?;
            let value = decode(value)?;
            match name {
                "user" => address.user = value,
                "password" => address.password = Some(value),
                "sslmode" => mode = Some(value),
                "sslrootcert" => roots = Some(value),
                "connect_timeout" => {
                    let seconds = value.parse::<NonZeroU16>();
                    let seconds = seconds.or(Err("connect_timeout must be from 1 to 65535"))?;
                    address.timeout = Duration::from_secs(seconds.get().into());
                }
                _ => return Err("a server's URL takes only user, password, sslmode, sslrootcert and connect_timeout after its ?".into()),
            }
        }
        Ok(Self { tls: Tls::new(mode.as_deref(), roots)?, ..address })
    }
}

impl Tls {
    /// From `sslmode` and `sslrootcert`.
    pub fn new(mode: Option<&str>, roots: Option<String>) -> Result<Self, String> {
        match (mode, roots) {
            (Some("verify-full"), roots) | (None, roots @ Some(_)) => Ok(Self::VerifyFull(roots)),
            (Some("disable"), None) => Ok(Self::Disable),
            (Some("prefer") | None, None) => Ok(Self::Prefer),
            (Some("require"), None) => Ok(Self::Require),
            (Some("disable" | "prefer" | "require"), Some(_)) => {
                Err("sslrootcert needs the sslmode verify-full".into())
            }
            _ => Err("sslmode must be disable, prefer, require or verify-full".into()),
        }
    }
}

fn decode(text: &str) -> Result<String, String> {
    let text = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    Ok(text.ok_or(FORM)?.into())
}

#[cfg(test)]
mod tests {
    use super::{Address, Tls};

    #[test]
    fn a_url_is_read_as_libpq_reads_it() {
        let url = "postgresql://a%20b:p%40+w@[::1]:7/d%2Fb?sslrootcert=a+b.pem&connect_timeout=3";
        let Address { host, port, database, user, password, tls, timeout } =
            Address::parse(url).unwrap();
        assert_eq!((&*host, port, &*database, &*user), ("::1", 7, "d/b", "a b"));
        assert_eq!((password.as_deref(), timeout.as_secs()), (Some("p@+w"), 3));
        assert_eq!(tls, Tls::VerifyFull(Some("a+b.pem".into())));

        let Address { port, database, user, password, tls, .. } =
            Address::parse("postgres://localhost").unwrap();
        assert_eq!((port, &*database, &*user), (5432, "freshet", "freshet"));
        assert_eq!((password, tls), (None, Tls::Prefer));
    }

    #[test]
    fn a_wrong_url_is_refused_and_not_repeated() {
        for rest in ["", "u:hunter2", "u:1/hunter2@h", "u:1#hunter2@h", "h?hunter2=1", "h/%00"] {
            let refusal = Address::parse(&format!("postgres://{rest}")).err().expect(rest);
            assert!(refusal.contains("URL") && !refusal.contains("hunter2"), "{refusal}");
        }
    }
}
