//! The options in `CREATE TABLE ... WITH (...)`.

use datafusion::sql::sqlparser::ast::{Expr, SqlOption};
use freshet_storage::data::SqlType;
use freshet_storage::{Column, ColumnId, Definition, Layout, Profile, Result, bail};

use crate::text::ident;

const NAMES: [&str; 5] = ["profile", "time_column", "geometry_column", "checksum", "compression"];

/// The layout that `options` ask for.
pub(crate) fn layout(options: &[SqlOption], table: &Definition) -> Result<Layout> {
    let mut values = NAMES.map(|_| None);
    for option in options {
        let SqlOption::KeyValue { key, value } = option else {
            bail!(Syntax, "an option of a table is written name = 'value', and not {option}");
        };
        let name = ident(key);
        // PostgreSQL's tools set it, and no block has room to leave.
        if name == "fillfactor" {
            continue;
        }
        let Some(place) = NAMES.iter().position(|&known| known == name) else {
            let names = NAMES.join(", ");
            bail!(
                Unsupported,
                "a table has no option {name:?}. Its options are {names}, and for a stream, retention, idle_timeout and max_future"
            );
        };
        if values[place].replace(text(&name, value)?).is_some() {
            bail!(InvalidArgument, "the option {name} is given twice");
        }
    }
    let [profile, time, geometry, checksum, compression] = values;
    let profile = profile.map(|profile| profile.to_ascii_lowercase());
    let profile = match (profile.as_deref().unwrap_or("plain"), time, geometry) {
        ("plain", None, None) => Profile::Plain,
        ("timeseries", name, None) => Profile::Timeseries(TIME.find(name, table)?),
        ("spatial", None, name) => Profile::Spatial(GEOMETRY.find(name, table)?),
        ("plain" | "spatial", Some(_), _) => {
            bail!(InvalidArgument, "time_column goes with profile = 'timeseries'")
        }
        ("plain" | "timeseries", ..) => {
            bail!(InvalidArgument, "geometry_column goes with profile = 'spatial'")
        }
        (other, ..) => {
            bail!(InvalidArgument, "a profile is plain, timeseries or spatial, and not {other:?}")
        }
    };
    Ok(Layout {
        profile,
        checksum: checksum.map(|name| name.parse()).transpose()?,
        compression: compression.map(|name| name.parse()).transpose()?,
    })
}

/// Moves a profile from the column `old` to the one that replaces it, if that can order rows so.
pub(crate) fn follow_column(profile: &mut Profile, old: ColumnId, new: &Column) {
    *profile = match *profile {
        Profile::Timeseries(id) if id == old && TIME.takes(new) => Profile::Timeseries(new.id()),
        Profile::Spatial(id) if id == old && GEOMETRY.takes(new) => Profile::Spatial(new.id()),
        Profile::Timeseries(id) | Profile::Spatial(id) if id == old => Profile::Plain,
        other => other,
    };
}

/// An option's value, which is quoted text or a name.
fn text(option: &str, value: &Expr) -> Result<String> {
    match value {
        Expr::Identifier(name) => Ok(ident(name)),
        Expr::Value(literal) if let Some(text) = literal.value.clone().into_string() => Ok(text),
        other => {
            bail!(InvalidArgument, "the option {option} takes text in quotes, and not {other}")
        }
    }
}

/// The column that a profile orders rows by.
struct Ordering {
    option: &'static str,
    /// The types that it is known by when it is not named.
    usual: &'static [SqlType],
    /// Those that it may have besides.
    other: &'static [SqlType],
}

const TIME: Ordering = Ordering {
    option: "time_column",
    usual: &[SqlType::Timestamp, SqlType::TimestampTz, SqlType::Date],
    other: &[SqlType::Integer],
};

const GEOMETRY: Ordering =
    Ordering { option: "geometry_column", usual: &[SqlType::Geometry], other: &[] };

impl Ordering {
    fn takes(&self, column: &Column) -> bool {
        self.usual.contains(&column.sql_type()) || self.other.contains(&column.sql_type())
    }

    fn find(&self, name: Option<String>, table: &Definition) -> Result<ColumnId> {
        let Self { option, usual, other } = self;
        let types: Vec<_> = usual.iter().chain(*other).map(SqlType::to_string).collect();
        let types = types.join(" or ");
        let Some(name) = name else {
            let mut fit = table.columns.iter().filter(|column| usual.contains(&column.sql_type()));
            return match (fit.next(), fit.next()) {
                (Some(column), None) => Ok(column.id()),
                _ => bail!(
                    InvalidArgument,
                    "this profile needs {option} = 'name', naming a column of the type {types}"
                ),
            };
        };
        let column = &table.columns[table.column(&name)?];
        let found = column.sql_type();
        if !self.takes(column) {
            bail!(TypeMismatch, "{option} must be of the type {types}, and \"{name}\" is {found}");
        }
        Ok(column.id())
    }
}
