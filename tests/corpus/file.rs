//! Runs one file of the suite, and prints values as SQLite's own runner does.

use std::path::Path;
use std::sync::{Arc, Mutex};

use freshetdb::{Database, Error, Outcome, Session, Value};
use sqllogictest::{
    Condition, DB, DBOutput, DefaultColumnType, QueryExpect, Record, ResultMode, Runner,
    StatementExpect, TestErrorKind,
};

use super::{SHARE, Tally, views};

const ENGINE: &str = "postgresql";
const DIFFERENCES: &str = include_str!("differences.txt");

type Type = DefaultColumnType;

struct Connection {
    session: Session,
    /// The types that the record at hand declares.
    types: Arc<Mutex<Vec<Type>>>,
}

impl DB for Connection {
    type Error = Error;
    type ColumnType = Type;

    fn run(&mut self, sql: &str) -> Result<DBOutput<Type>, Error> {
        let Outcome::Rows(rows) = self.session.run(sql, ())? else {
            return Ok(DBOutput::StatementComplete(0));
        };
        let types = self.types.lock().unwrap().clone();
        let cell =
            |(place, value): (usize, &Value)| print(value, types.get(place).unwrap_or(&Type::Any));
        let rows = rows.map(|row| Ok(row?.values().iter().enumerate().map(cell).collect()));
        Ok(DBOutput::Rows { rows: rows.collect::<Result<_, Error>>()?, types })
    }

    fn engine_name(&self) -> &str {
        ENGINE
    }
}

fn print(value: &Value, declared: &Type) -> String {
    let text = match value {
        Value::Null => return "NULL".into(),
        Value::Boolean(truth) => u8::from(*truth).to_string(),
        other => other.to_string(),
    };
    let number = || text.parse::<f64>().unwrap_or(0.0);
    match declared {
        Type::Integer => text.parse().unwrap_or_else(|_| number() as i64).to_string(),
        // Adding zero drops the sign of -0.
        Type::FloatingPoint => format!("{:.3}", number() + 0.0),
        _ if text.is_empty() => "(empty)".into(),
        _ => text,
    }
}

/// The records that PostgreSQL would run.
fn records(path: &Path, name: &str) -> Vec<Record<Type>> {
    // The crate reads no comment after a condition.
    let text = std::fs::read_to_string(path).unwrap();
    let lines = text.lines().map(|line| match line.split_once(" #") {
        Some((condition, _)) if line.starts_with("skipif") || line.starts_with("onlyif") => {
            condition
        }
        _ => line,
    });
    let all = sqllogictest::parse_with_name(&lines.collect::<Vec<_>>().join("\n"), name).unwrap();
    let (mut records, mut applies) = (Vec::new(), true);
    for mut record in all {
        match &mut record {
            Record::Condition(Condition::OnlyIf { label }) => applies &= label == ENGINE,
            Record::Condition(Condition::SkipIf { label }) => applies &= label != ENGINE,
            Record::Halt { .. } if std::mem::replace(&mut applies, true) => break,
            Record::Query { conditions, .. } | Record::Statement { conditions, .. } => {
                conditions.clear();
                records.extend(std::mem::replace(&mut applies, true).then_some(record));
            }
            _ => {}
        }
    }
    records
}

/// An error without its names and numbers, so that those of a kind are counted together.
fn kind(error: &str) -> String {
    let words = error.split('"').step_by(2).collect::<Vec<_>>().join("_");
    words.chars().filter(|c| !c.is_ascii_digit()).take(100).collect()
}

/// Runs every statement, and one query in each `stride`.
pub(super) fn run(
    path: &Path,
    name: &str,
    stride: Option<usize>,
    as_views: bool,
    tally: &mut Tally,
) {
    let mut records = records(path, name);
    let is_query = |record: &Record<Type>| matches!(record, Record::Query { .. });
    let queries = records.iter().filter(|record| is_query(record)).count();
    let stride = stride.unwrap_or_else(|| {
        // Some files have thousands of writes between their queries. A share takes only the first part.
        let first = records.iter().position(is_query).unwrap_or(0);
        let mut writes = (first..records.len()).filter(|&place| !is_query(&records[place]));
        records.truncate(writes.nth(4 * SHARE).unwrap_or(usize::MAX));
        queries.min(records.len() - first).div_ceil(SHARE).max(1)
    });

    let types = Arc::<Mutex<Vec<Type>>>::default();
    let database = Database::open("memory://").unwrap();
    let mut runner = Runner::new(|| {
        let (session, types) = (database.session(), types.clone());
        async { Ok(Connection { session, types }) }
    });
    runner.run(Record::Control(sqllogictest::Control::ResultMode(ResultMode::ValueWise))).unwrap();
    let mut seen = 0;
    records.retain(|record| {
        seen += usize::from(is_query(record));
        !is_query(record) || (seen - 1) % stride == 0
    });
    let mut with_views = 0;
    for next in 0..records.len() {
        if as_views && next >= with_views {
            with_views = next + views::create(&database, &mut records[next..]);
        }
        let record = records[next].clone();
        let (place, counts) = match &record {
            Record::Query { loc, expected, .. } => {
                if let QueryExpect::Results { types: declared, results, .. } = expected {
                    *types.lock().unwrap() = declared.clone();
                    // Files differ in how many values they hash, and some do not say.
                    let is_hashed =
                        results.first().is_some_and(|r| r.contains("values hashing to"));
                    runner.with_hash_threshold(is_hashed.into());
                }
                (format!("{name}:{}", loc.line()), true)
            }
            Record::Statement { loc, expected, .. } => {
                (format!("{name}:{}", loc.line()), matches!(expected, StatementExpect::Error(_)))
            }
            _ => continue,
        };
        if DIFFERENCES.lines().any(|line| line.split(' ').next() == Some(&place)) {
            tally.skipped += 1;
            continue;
        }
        match runner.run(record).map_err(|failure| (failure.kind(), failure)) {
            Ok(_) => tally.answered += usize::from(counts),
            Err((TestErrorKind::Fail { err, sql, .. }, _))
                if sql.starts_with("DROP VIEW")
                    && err.downcast_ref().map(Error::sqlstate) == Some("2BP01") =>
            {
                tally.skipped += 1
            }
            Err((TestErrorKind::Fail { err, sql, .. }, _)) => {
                let first = || (0, format!("{place}: {sql}"));
                tally.refused.entry(kind(&err.to_string())).or_insert_with(first).0 += 1;
            }
            Err((_, failure)) => tally.wrong.push(failure.display(false).to_string()),
        }
    }
}
