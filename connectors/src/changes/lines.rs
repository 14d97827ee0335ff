//! Freshet's own form of changes:
//!
//! ```text
//! {"version":4,"table":"t","op":"update","before":{"id":1,"n":2},"after":{"id":1,"n":3}}
//! {"version":4,"op":"commit","position":"…"}
//! ```

use std::io::{self, Write};

use freshetdb::{ChangeSet, Changes, Column, Operation, TableSchema};

use crate::json::{array, image, string, value};

/// The names that were given, and the relation that each now stands for.
#[derive(Clone, Debug, Default)]
pub(super) struct Names(Vec<(String, u64)>);

impl Names {
    pub fn give(&mut self, relation: u64, name: String) {
        self.0.push((name, relation));
    }

    /// Its given name: the one that spells its own, if it has several.
    fn of<'a>(&'a self, relation: &'a TableSchema) -> &'a str {
        let own = self.0.iter().rev().filter(|(_, id)| *id == relation.id());
        own.max_by_key(|(name, _)| spells(name, relation)).map_or(relation.name(), |(name, _)| name)
    }

    /// After a swap, a later run would resolve the same names the other way round. So this one does too.
    fn follow(&mut self, altered: &TableSchema) {
        let taken = self.0.iter_mut().filter(|(name, _)| spells(name, altered));
        taken.for_each(|(_, id)| *id = altered.id());
    }
}

fn spells(name: &str, relation: &TableSchema) -> bool {
    name.strip_prefix("public.").unwrap_or(name) == relation.name()
}

pub(super) fn write(set: &ChangeSet, names: &mut Names, out: &mut dyn Write) -> io::Result<()> {
    let (version, before) = (set.version().0, names.clone());
    let alters = set.batches().iter().filter(|changes| changes.operation() == Operation::Alter);
    alters.for_each(|alter| names.follow(alter.schema()));
    for changes in set.batches() {
        let table = string(match (changes.former_schema(), changes.operation()) {
            (Some(former), _) => before.of(former),
            (_, Operation::Drop) => before.of(changes.schema()),
            _ => names.of(changes.schema()),
        });
        let (op, detail) = describe(changes)?;
        for change in changes.iter() {
            let (before, after) = (image(change.before(), value), image(change.after(), value));
            writeln!(
                out,
                r#"{{"version":{version},"table":{table},"op":"{op}","before":{before},"after":{after}{detail}}}"#
            )?;
        }
    }
    if !set.is_last() {
        return Ok(());
    }
    let position = set.position().map_or("null".into(), string);
    let compacted = set.compacted_after().map(|after| format!(r#","compacted_after":{}"#, after.0));
    let compacted = compacted.unwrap_or_default();
    writeln!(out, r#"{{"version":{version},"op":"commit","position":{position}{compacted}}}"#)
}

/// The name of an operation, and the members that only it has.
fn describe(changes: &Changes) -> io::Result<(&'static str, String)> {
    let plain = |op| (op, String::new());
    Ok(match changes.operation() {
        Operation::Insert => plain("insert"),
        Operation::Update => plain("update"),
        Operation::Delete => plain("delete"),
        Operation::Snapshot => plain("snapshot"),
        Operation::Truncate => plain("truncate"),
        Operation::Recovered => plain("recovered"),
        Operation::Failed => {
            ("failed", format!(r#","error":{}"#, changes.error().map_or("null".into(), string)))
        }
        Operation::Create => ("ddl", definition("create", changes)),
        Operation::Alter => ("ddl", definition("alter", changes)),
        Operation::Drop => ("ddl", definition("drop", changes)),
        other => return Err(io::Error::other(format!("{other:?} has no form in JSON"))),
    })
}

/// With `was` and `initial`, a copy can bring its rows to the new columns.
fn definition(kind: &str, changes: &Changes) -> String {
    let (schema, former) = (changes.schema(), changes.former_schema());
    let column = |column: &Column| {
        let was = former.and_then(|former| Some(&former.columns()[former.place_of(column)?]));
        let origin = match was {
            Some(was) => format!(r#""was":{}"#, string(was.name())),
            None => format!(r#""initial":{}"#, value(&column.initial_value())),
        };
        let (name, sql_type) = (string(column.name()), string(column.sql_type()));
        let nullable = column.is_nullable();
        format!(r#"{{"name":{name},"type":{sql_type},"nullable":{nullable},{origin}}}"#)
    };
    let key = |key: &[usize]| array(key.iter().map(|&at| string(schema.columns()[at].name())));
    format!(
        r#","ddl":{{"kind":"{kind}","name":{},"columns":{},"key":{}}}"#,
        string(schema.name()),
        array(schema.columns().iter().map(column)),
        schema.key().map_or("null".into(), key),
    )
}
