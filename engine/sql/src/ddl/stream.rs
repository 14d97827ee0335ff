//! What CREATE, ALTER and DROP do for a stream besides what they do for a table.
//!
//! A stream with a watermark has a companion, `<name>_late`. That has the stream's columns and
//! retention and none of its rules, and follows it through every change.

use std::sync::Arc;
use std::time::Duration;

use freshet_storage::data::SqlType;
use freshet_storage::store::Workspace;
use freshet_storage::{CatalogChange, Definition, EventTime, Name, Result, Rule, Stream, bail};

use super::columns::column_mut;
use super::names;
use super::revision::Revision;
use super::syntax::{NewStream, Setting};
use crate::system::keyword;

const DEFAULT_MAX_FUTURE: Duration = Duration::from_secs(3600);

/// Makes a new table a stream.
pub(super) fn declare(
    table: &mut Definition,
    new: &NewStream,
    workspace: &Workspace,
) -> Result<()> {
    let mut stream = Stream::default();
    if let Some((name, delay)) = &new.watermark {
        let place = table.column(name)?;
        let column = column_mut(table, place);
        let found = column.sql_type();
        if !matches!(found, SqlType::Timestamp | SqlType::TimestampTz) {
            bail!(
                TypeMismatch,
                "a watermark is for a TIMESTAMP or a TIMESTAMPTZ, and \"{name}\" is {found}"
            );
        }
        column.forbid_null();
        stream.event_time = Some(EventTime {
            column: column.id(),
            delay: *delay,
            idle_timeout: None,
            max_future: DEFAULT_MAX_FUTURE,
            late: workspace.snapshot().store().new_id(),
        });
    }
    table.stream = Some(stream);
    new.settings.iter().try_for_each(|&(setting, value)| set(table, setting, Some(value)))?;
    check(table)
}

/// Sets an option, or with no value, gives it its default.
pub(super) fn set(table: &mut Definition, setting: Setting, value: Option<Duration>) -> Result<()> {
    let (name, option) = (&table.name, setting.name());
    let Some(stream) = &mut table.stream else {
        bail!(WrongObjectType, "{option} is an option of a stream, and \"{name}\" is a table");
    };
    match (setting, &mut stream.event_time) {
        (Setting::Retention, _) => stream.retention = value,
        (Setting::IdleTimeout, Some(time)) => time.idle_timeout = value,
        (Setting::MaxFuture, Some(time)) => time.max_future = value.unwrap_or(DEFAULT_MAX_FUTURE),
        (_, None) => bail!(InvalidTable, "{option} goes with a WATERMARK, and \"{name}\" has none"),
    }
    Ok(())
}

/// Refuses a stream with a rule that it could not keep. Its rows are diverted and expire unasked.
pub(super) fn check(table: &Definition) -> Result<()> {
    let name = &table.name;
    let mut rules = table.constraints.iter().map(|constraint| &constraint.rule);
    let unkept = rules.find(|rule| !matches!(rule, Rule::PrimaryKey | Rule::Check(_))).map(keyword);
    let unkept = unkept.or(table.indexes.iter().any(|index| index.is_unique).then_some("UNIQUE"));
    if let Some(rule) = unkept.filter(|_| table.stream.is_some()) {
        bail!(
            Unsupported,
            "{rule} is not supported on the stream \"{name}\". A stream takes NOT NULL, CHECK, and a PRIMARY KEY, which drops duplicates"
        );
    }
    let time = table.event_time().and_then(|time| table.place_of(time.column));
    if let Some(column) = time.map(|place| &table.columns[place]).filter(|it| it.is_nullable()) {
        bail!(
            InvalidTable,
            "column \"{}\" is the event time of \"{name}\", so it cannot be NULL",
            column.name()
        );
    }
    Ok(())
}

/// Refuses an ALTER that would change a stream's rows or its key.
pub(super) fn check_revision(Revision { former, table, rewrites, .. }: &Revision) -> Result<()> {
    let (former, name) = (&former.definition, &table.name);
    if table.stream.is_none() {
        Ok(())
    } else if table.key_ids() != former.key_ids() {
        bail!(Unsupported, "the key of the stream \"{name}\" cannot change. Create another stream");
    } else if *rewrites {
        bail!(
            Unsupported,
            "that would write the rows of the stream \"{name}\" again. A new column of a stream takes a short constant as its default, or none"
        );
    } else {
        Ok(())
    }
}

/// Creates or alters the companion of a stream, if it has one, to go with its latest revision.
pub(super) fn mirror(stream: &Definition, workspace: &mut Workspace) -> Result<()> {
    let Some(id) = stream.event_time().map(|time| time.late) else { return Ok(()) };
    let name = Name::new(stream.name.schema(), &format!("{}_late", stream.name.bare()));
    let mut columns = stream.columns.to_vec();
    for column in &mut columns {
        column.set_default(None);
        column.allow_null();
        column.limit_chars(None);
    }
    let settings =
        Stream { retention: stream.retention(), event_time: None, late_of: Some(stream.id) };
    let mut late = Definition::new(id, name, columns);
    (late.stream, late.layout) = (Some(settings), stream.layout);
    let former = workspace.catalog().get(id).map(|former| former.definition.clone());
    if let Some(former) = &former {
        (late.revision, late.indexes) = (former.revision, former.indexes.clone());
    }
    let checked = names::check(&late, workspace.catalog());
    checked.map_err(|error| error.within(format_args!("the late rows of \"{}\"", stream.name)))?;
    match former {
        None => workspace.alter(CatalogChange::Create(Arc::new(late))),
        Some(former) if *former == late => Ok(()),
        Some(_) => workspace.alter(CatalogChange::Alter(Arc::new(late.next_revision()))),
    }
}
