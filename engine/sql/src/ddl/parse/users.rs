//! The grammar of users and their rights.

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{Privileges, Result, Right, bail};

use super::reader::Reader;
use crate::ddl::syntax::Ddl;
use crate::ddl::users::{Granted, Settings, UserDdl};

impl Reader {
    /// What follows CREATE USER.
    pub(super) fn create_user(&mut self) -> Result<Ddl> {
        self.with_secrets("CREATE USER [IF NOT EXISTS] name [PASSWORD 'text'] [ADMIN]", |reader| {
            let (if_not_exists, name) = (reader.take("if not exists"), reader.name()?);
            Ok(Ddl::User(UserDdl::Create { name, if_not_exists, settings: reader.settings()? }))
        })
    }

    /// What follows ALTER USER.
    pub(super) fn alter_user(&mut self) -> Result<Ddl> {
        self.with_secrets(
            "ALTER USER name [PASSWORD {'text' | NULL}] [ADMIN | NOADMIN]",
            |reader| {
                let (name, settings) = (reader.name()?, reader.settings()?);
                if settings.password.is_none() && settings.is_admin.is_none() {
                    return Err(reader.unexpected("PASSWORD"));
                }
                Ok(Ddl::User(UserDdl::Alter { name, settings }))
            },
        )
    }

    /// What follows DROP USER.
    pub(super) fn drop_user(&mut self) -> Result<Ddl> {
        let if_exists = self.take("if exists");
        Ok(Ddl::User(UserDdl::Drop { names: self.list(Self::name)?, if_exists }))
    }

    fn settings(&mut self) -> Result<Settings> {
        let mut settings = Settings::default();
        self.take("with");
        loop {
            if settings.password.is_none() && self.take("password") {
                settings.password = Some(self.given()?);
            } else if settings.is_admin.is_none()
                && let Some(is_admin) = self.choose(&[("admin", true), ("noadmin", false)])
            {
                settings.is_admin = Some(is_admin);
            } else {
                return Ok(settings);
            }
        }
    }

    /// GRANT or REVOKE.
    pub(super) fn grant(&mut self) -> Result<Ddl> {
        let is_given = self.choose(&[("grant", true), ("revoke", false)]) == Some(true);
        let rights = Right::ALL.map(|right| (right.name(), right));
        let what = if rights.iter().any(|(name, _)| self.sees(name)) {
            let wanted = "QUERY, COMMAND or ADMIN";
            Granted::Rights(
                self.list(|it| it.choose(&rights).ok_or_else(|| it.unexpected(wanted)))?,
            )
        } else {
            let privileges = self.privileges()?;
            if *self.peek(0) == Token::LParen {
                bail!(
                    Unsupported,
                    "a privilege on some columns is not supported. Grant it on a view of them"
                );
            }
            self.expect("on")?;
            if self.take("all tables in schema") {
                Granted::InSchemas(privileges, self.list(Self::name)?)
            } else {
                self.take("table");
                Granted::OnRelations(privileges, self.list(Self::relation)?)
            }
        };
        self.expect(if is_given { "to" } else { "from" })?;
        Ok(Ddl::User(UserDdl::Grant { what, users: self.list(Self::name)?, is_given }))
    }

    fn privileges(&mut self) -> Result<Privileges> {
        if self.take("all privileges") || self.take("all") {
            return Ok(Privileges::ALL);
        }
        let wanted = "SELECT, INSERT, UPDATE, DELETE, ALL, QUERY, COMMAND or ADMIN";
        let each =
            self.list(|it| it.choose(&Privileges::NAMED).ok_or_else(|| it.unexpected(wanted)))?;
        Ok(each.into_iter().fold(Privileges::default(), |all, one| all | one))
    }
}
