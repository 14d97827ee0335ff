//! The options of `CREATE SOURCE … FROM postgres`.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU16;
use std::time::Duration;

use freshetdb::Connector;

use super::names::{self, Name};
use crate::client::{Address, Tls};
use crate::host::Settings;

const KNOWN: [&str; 15] = [
    "host",
    "port",
    "database",
    "user",
    "password",
    "sslmode",
    "sslrootcert",
    "timeout",
    "tables",
    "insert_only",
    "publication",
    "schema",
    "text_columns",
    "clamp_infinity",
    "generation",
];

pub struct Options {
    pub address: Address,
    /// The user's publication. Without one, the source publishes `tables`.
    pub publication: Option<String>,
    /// Each with whether it is insert-only.
    pub tables: BTreeMap<Name, bool>,
    schema: Option<String>,
    pub text_columns: BTreeSet<(Name, String)>,
    pub clamps_infinity: bool,
    pub generation: u64,
}

impl Options {
    pub fn read(connector: &Connector) -> Result<Self, String> {
        let settings = Settings::new(connector, &KNOWN)?;
        let text = |name| settings.text(name).map(|_| settings.required(name).map(String::from));
        let number = |name, default| {
            let given = settings.parsed::<NonZeroU16>(name, "a number from 1 to 65535")?;
            Ok::<_, String>(given.map_or(default, NonZeroU16::get))
        };
        let mut tables = BTreeMap::new();
        for (option, is_insert_only) in [("tables", false), ("insert_only", true)] {
            let names = listed(&settings, option, "orders, shop.\"Items\"", Name::of_parts)?;
            tables.extend(names.into_iter().map(|name| (name, is_insert_only)));
        }
        let column = |parts: &[String]| {
            let (column, table) = parts.split_last()?;
            Some((Name::of_parts(table)?, column.clone()))
        };
        let text_columns = listed(&settings, "text_columns", "orders.due, shop.items.n", column)?;
        let address = Address {
            host: settings.required("host")?.into(),
            port: number("port", 5432)?,
            database: settings.required("database")?.into(),
            user: settings.required("user")?.into(),
            password: settings.text("password").map(String::from),
            tls: Tls::new(settings.text("sslmode"), text("sslrootcert").transpose()?)?,
            timeout: Duration::from_secs(number("timeout", 60)?.into()),
        };
        let options = Self {
            address,
            publication: text("publication").transpose()?,
            tables,
            schema: text("schema").transpose()?,
            text_columns: text_columns.into_iter().collect(),
            clamps_infinity: settings.parsed("clamp_infinity", "true or false")?.unwrap_or(false),
            generation: settings.parsed("generation", "a whole number")?.unwrap_or(1),
        };
        // A URL here could hold a password, which the system table would show.
        if options.address.host.contains(['/', '@', '=', ' ']) {
            return Err("the option \"host\" must be a host's name or an IP address".into());
        }
        match (&options.publication, options.tables.is_empty()) {
            (None, true) => Err("postgres needs the option \"tables\" or \"publication\"".into()),
            (Some(_), false) => Err("a publication has its own list of tables. Give either \"publication\", or \"tables\" and \"insert_only\"".into()),
            _ => Ok(options),
        }
    }

    /// The name in Freshet of a table of PostgreSQL's.
    pub fn target(&self, table: &Name) -> Name {
        let schema = self.schema.as_ref().unwrap_or(&table.schema);
        Name { schema: schema.clone(), bare: table.bare.clone() }
    }
}

fn listed<T>(
    settings: &Settings,
    option: &str,
    example: &str,
    item: impl Fn(&[String]) -> Option<T>,
) -> Result<Vec<T>, String> {
    let Some(text) = settings.text(option) else { return Ok(Vec::new()) };
    let items = names::list(text).and_then(|names| names.iter().map(|parts| item(parts)).collect());
    items.ok_or_else(|| format!("the option \"{option}\" must be a list such as '{example}'"))
}
