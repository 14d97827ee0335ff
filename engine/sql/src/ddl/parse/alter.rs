//! The grammar of ALTER.

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::Result;

use super::reader::Reader;
use super::{KINDS, OBJECTS};
use crate::ddl::syntax::{Alteration, ColumnChange, Ddl, Kind};

impl Reader {
    pub(super) fn alter(&mut self) -> Result<Ddl> {
        self.expect("alter")?;
        if self.take("index") {
            let (if_exists, name) = (self.take("if exists"), self.relation()?);
            return Ok(Ddl::RenameIndex { name, if_exists, to: self.new_name("ALTER INDEX")? });
        } else if self.take("schema") {
            let name = self.name()?;
            return Ok(Ddl::RenameSchema { name, to: self.new_name("ALTER SCHEMA")? });
        } else if self.take("user") {
            return self.alter_user();
        } else if let Some(role) = self.role() {
            return self.alter_connector(role);
        }
        let kind = self.choose(KINDS).ok_or_else(|| self.unsupported("ALTER", OBJECTS))?;
        let (if_exists, name) = (self.take("if exists"), self.table()?);
        let changes = match self.renaming()? {
            Some(renaming) => vec![renaming],
            None if matches!(kind, Kind::Table | Kind::Stream) => self.list(Self::alteration)?,
            None => return Err(self.unsupported("ALTER VIEW", "RENAME or SET SCHEMA")),
        };
        Ok(Ddl::Alter { kind, name, if_exists, changes })
    }

    fn new_name(&mut self, statement: &str) -> Result<String> {
        if self.take("rename to") {
            self.name()
        } else {
            Err(self.unsupported(statement, "RENAME TO"))
        }
    }

    /// An action that changes a name, which comes alone.
    fn renaming(&mut self) -> Result<Option<Alteration>> {
        if self.take("set schema") {
            return Ok(Some(Alteration::SetSchema(self.name()?)));
        } else if self.take("rename to") {
            return Ok(Some(Alteration::Rename(self.name()?)));
        } else if !self.take("rename") {
            return Ok(None);
        }
        let is_constraint = self.choose(&[("constraint", true), ("column", false)]);
        let from = self.name()?;
        self.expect("to")?;
        let to = self.name()?;
        Ok(Some(match is_constraint {
            Some(true) => Alteration::RenameConstraint { from, to },
            _ => Alteration::RenameColumn { from, to },
        }))
    }

    fn alteration(&mut self) -> Result<Alteration> {
        if let Some(settings) = self.changed_settings()? {
            Ok(Alteration::Settings(settings))
        } else if self.take("add") {
            if let Some(constraint) = self.table_constraint()? {
                return Ok(Alteration::AddConstraint(constraint));
            }
            self.take("column");
            let (if_not_exists, mut constraints) = (self.take("if not exists"), Vec::new());
            let column = self.column(&mut constraints)?;
            Ok(Alteration::AddColumn { column, constraints, if_not_exists })
        } else if self.take("drop constraint") {
            self.removal(Self::name).map(|(name, how)| Alteration::DropConstraint(name, how))
        } else if self.take("drop column") || self.take("drop") {
            self.removal(Self::name).map(|(name, how)| Alteration::DropColumn(name, how))
        } else if self.take("alter column")
            || (!self.sees("alter constraint") && self.take("alter"))
        {
            Ok(Alteration::AlterColumn(self.name()?, self.column_change()?))
        } else {
            let wanted = "ADD, DROP and ALTER COLUMN, or one RENAME or SET SCHEMA";
            Err(self.unsupported("ALTER TABLE", wanted))
        }
    }

    fn column_change(&mut self) -> Result<ColumnChange> {
        Ok(if self.take("type") || self.take("set data type") {
            let data_type = self.data_type()?;
            let using = self.take("using").then(|| self.expr()).transpose()?;
            ColumnChange::SetType { data_type, using }
        } else if self.take("set default") {
            ColumnChange::SetDefault(self.expr()?)
        } else if self.take("drop default") {
            ColumnChange::DropDefault
        } else if self.take("set not null") {
            ColumnChange::SetNotNull
        } else if self.take("drop not null") {
            ColumnChange::DropNotNull
        } else if self.take("add generated") {
            ColumnChange::AddIdentity(self.identity()?)
        } else if self.take("drop identity") {
            ColumnChange::DropIdentity { if_exists: self.take("if exists") }
        } else if self.take("set generated") {
            ColumnChange::SetGenerated { is_always: self.is_always()? }
        } else if self.take("restart") {
            let has_start =
                self.take("with") || matches!(self.peek(0), Token::Number(..) | Token::Minus);
            ColumnChange::Restart(has_start.then(|| self.integer()).transpose()?)
        } else if self.take("set") {
            let wanted = "DATA TYPE, DEFAULT, NOT NULL or GENERATED";
            return Err(self.unsupported("ALTER COLUMN ... SET", wanted));
        } else {
            let wanted = "TYPE, RESTART, and changes of DEFAULT, NOT NULL and IDENTITY";
            return Err(self.unsupported("ALTER COLUMN", wanted));
        })
    }
}
