//! PRAGMA: the settings of a database, by SQL.
//!
//! A setting is the whole database's until it closes, and no ROLLBACK takes it back. Only
//! `user_version` is stored, and that is part of a transaction.

use freshet_actors::Settings;
use freshet_sql::{Pragma, ResultSet};
use freshet_storage::data::{ColumnarBuffer, SqlType, Value};
use freshet_storage::store::Workspace;
use freshet_storage::{CatalogChange, Column, Result, bail};

use crate::opening::Core;
use crate::options::{Setting, switch};
use crate::{Outcome, Rows};

/// The PRAGMAs that are no options.
const OTHERS: [&str; 5] =
    ["user_version", "foreign_keys", "journal_mode", "query_cache_stats", "query_cache_clear"];

impl Core {
    /// Reads or changes a setting.
    pub async fn pragma(
        &self,
        pragma: &Pragma,
        arguments: &[Value],
        workspace: &mut Workspace<'_>,
    ) -> Result<Outcome> {
        if !pragma.is_query() {
            workspace.require_admin("change a setting")?;
            workspace.check_outside_trigger()?;
        }
        let Some(name) = pragma.name() else { return self.list(workspace) };
        let setting = Setting::named(name)?;
        if setting.is_none() && !OTHERS.contains(&name) {
            return Err(pragma.unknown(Setting::spellings().chain(OTHERS)));
        }
        match (setting, pragma.value(arguments)?) {
            (Some(setting), None) => return one(name, setting.read(&self.settings())),
            (Some(setting), Some(text)) => self.change(setting, &text).await?,
            (None, None) if name == "query_cache_clear" => self.results.clear(),
            (None, None) if name == "query_cache_stats" => return self.cache_stats(),
            (None, None) => return one(name, self.read_other(name, workspace)),
            (None, Some(text)) => change_other(name, &text, workspace)?,
        }
        Ok(Outcome::Changed(0))
    }

    /// What it runs with now.
    pub fn settings(&self) -> Settings {
        Settings {
            query_cache_enabled: self.results.is_enabled(),
            isolation: self.defaults.isolation(),
            statement_timeout: self.defaults.statement_timeout(),
            ..self.engine.current_settings()
        }
    }

    async fn change(&self, setting: Setting, text: &str) -> Result<()> {
        self.engine.tune(|settings| {
            *settings = self.settings();
            setting.write(text, settings)?;
            match setting.name() {
                "query_cache_enabled" => self.results.enable(settings.query_cache_enabled),
                "isolation" => self.defaults.set_isolation(settings.isolation),
                "statement_timeout" => {
                    self.defaults.set_statement_timeout(settings.statement_timeout)
                }
                _ => {}
            }
            Ok(())
        })?;
        // Earlier commits must not stay less durable than the new setting says that any is.
        if matches!(setting.name(), "sync" | "sync_interval") {
            self.engine.sync().await?;
        } else if setting.name() == "read_only" {
            self.engine.fence().await?;
        }
        Ok(())
    }

    fn read_other(&self, name: &str, workspace: &Workspace<'_>) -> Value {
        match name {
            "user_version" => workspace.catalog().user_version().into(),
            "foreign_keys" => 1.into(),
            _ if self.engine.settings().folder.is_some() => "wal".into(),
            _ => "memory".into(),
        }
    }

    fn list(&self, workspace: &Workspace<'_>) -> Result<Outcome> {
        let settings = self.settings();
        let options = Setting::all().map(|it| (it.name(), it.read(&settings), it.can_change()));
        let others = [("user_version", true), ("foreign_keys", false), ("journal_mode", false)]
            .map(|(name, can_change)| (name, self.read_other(name, workspace), can_change));
        let mut all: Vec<_> = options.chain(others).collect();
        all.sort_by_key(|&(name, ..)| name);
        let row = |(name, value, can_change): (&str, Value, bool)| {
            let text = (!value.is_null()).then(|| value.to_string());
            [name.into(), text.into(), can_change.into()]
        };
        let columns =
            [("name", SqlType::Text), ("value", SqlType::Text), ("can_change", SqlType::Boolean)];
        table(columns, all.into_iter().map(row))
    }

    fn cache_stats(&self) -> Result<Outcome> {
        let stats = self.results.stats();
        let figures = [
            ("hits", stats.hits),
            ("wider_hits", stats.wider_hits),
            ("misses", stats.misses),
            ("entries", stats.entries as u64),
            ("bytes", stats.bytes as u64),
            ("capacity", stats.capacity as u64),
        ];
        let row = figures.map(|(_, figure)| Value::Integer(figure as i64));
        table(figures.map(|(name, _)| (name, SqlType::Integer)), [row])
    }
}

fn change_other(name: &str, text: &str, workspace: &mut Workspace<'_>) -> Result<()> {
    match (name, switch(text)) {
        ("user_version", _) => match text.parse() {
            Ok(number) => workspace.alter(CatalogChange::UserVersion(number)),
            Err(_) => bail!(InvalidArgument, "user_version takes an INTEGER, and not {text:?}"),
        },
        ("foreign_keys", Some(true)) => Ok(()),
        ("foreign_keys", Some(false)) => {
            bail!(Unsupported, "foreign keys are always checked. Drop the constraint instead")
        }
        ("foreign_keys", None) => {
            bail!(InvalidArgument, "foreign_keys takes on, and not {text:?}")
        }
        ("journal_mode", _) if text.eq_ignore_ascii_case("wal") => Ok(()),
        ("journal_mode", _) => {
            bail!(Unsupported, "a write-ahead log is the only journal. To sync it less, set sync")
        }
        _ => bail!(Syntax, "PRAGMA {name} takes no value"),
    }
}

fn one(name: &str, value: Value) -> Result<Outcome> {
    table([(name, value.sql_type().unwrap_or(SqlType::Text))], [[value]])
}

fn table<const N: usize>(
    columns: [(&str, SqlType); N],
    rows: impl IntoIterator<Item = [Value; N]>,
) -> Result<Outcome> {
    let mut buffer = ColumnarBuffer::new(columns.map(|(_, sql_type)| sql_type));
    rows.into_iter().try_for_each(|row| buffer.push(row))?;
    let column = |(place, (name, sql_type))| Column::new(place, name, sql_type);
    let columns = columns.into_iter().enumerate().map(column).collect();
    Ok(Outcome::Rows(Rows::new(ResultSet::of_batches(columns, [buffer.into()]))))
}
