//! The grammar of sources and sinks.

use datafusion::sql::sqlparser::tokenizer::Token;
use freshet_storage::{ConnectorRole, Result};

use super::reader::Reader;
use crate::ddl::connectors::{Action, ConnectorDdl, Options};
use crate::ddl::syntax::{Ddl, Given};

impl Reader {
    /// Passes SOURCE or SINK, if one comes next.
    pub(super) fn role(&mut self) -> Option<ConnectorRole> {
        self.choose(&[("source", ConnectorRole::Source), ("sink", ConnectorRole::Sink)])
    }

    pub(super) fn create_connector(&mut self, role: ConnectorRole) -> Result<Ddl> {
        let form = match role {
            ConnectorRole::Source => "CREATE SOURCE name FROM kind WITH (option = 'value', ...)",
            ConnectorRole::Sink => {
                "CREATE SINK name FROM relation, ... INTO kind WITH (option = 'value', ...)"
            }
        };
        self.with_secrets(form, |reader| {
            let (is_lenient, name) = (reader.take("if not exists"), reader.name()?);
            reader.expect("from")?;
            let mut reads = Vec::new();
            if role == ConnectorRole::Sink {
                reads = reader.list(Self::relation)?;
                reader.expect("into")?;
            }
            let kind = reader.name()?.to_lowercase();
            let options =
                if reader.take("with") { reader.connector_options()? } else { Vec::new() };
            let action = Action::Create { kind, reads, options };
            Ok(Ddl::Connector(ConnectorDdl { role, name, is_lenient, action }))
        })
    }

    pub(super) fn alter_connector(&mut self, role: ConnectorRole) -> Result<Ddl> {
        let form = "ALTER {SOURCE | SINK} name {PAUSE | RESUME | SET (option = 'value', ...) | RESET (option, ...)}";
        self.with_secrets(form, |reader| {
            let (is_lenient, name) = (reader.take("if exists"), reader.name()?);
            let action = match reader.choose(&[("pause", true), ("resume", false)]) {
                Some(is_paused) => Action::Pause(is_paused),
                None if reader.take("reset") => {
                    let names = reader.enclosed(|reader| reader.list(Self::option_name))?;
                    Action::Set(names.into_iter().map(|name| (name, Given::Null)).collect())
                }
                None => {
                    Action::Set(reader.expect("set").and_then(|()| reader.connector_options())?)
                }
            };
            Ok(Ddl::Connector(ConnectorDdl { role, name, is_lenient, action }))
        })
    }

    pub(super) fn drop_connector(&mut self, role: ConnectorRole) -> Result<Ddl> {
        let (is_lenient, name) = (self.take("if exists"), self.name()?);
        let action = Action::Drop { forgets: self.take("force") };
        Ok(Ddl::Connector(ConnectorDdl { role, name, is_lenient, action }))
    }

    fn connector_options(&mut self) -> Result<Options> {
        let option = |reader: &mut Self| {
            let name = reader.option_name()?;
            reader.expect_token(&Token::Eq)?;
            Ok((name, reader.given()?))
        };
        self.enclosed(|reader| reader.list(option))
    }

    /// A name that may have dots, quoted whole or not at all.
    fn option_name(&mut self) -> Result<String> {
        let mut name = self.name()?;
        while self.take_token(&Token::Period) {
            name = format!("{name}.{}", self.name()?);
        }
        Ok(name)
    }
}
