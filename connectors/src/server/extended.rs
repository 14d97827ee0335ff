//! The extended protocol: a prepared statement is bound to values as a portal, which is run in one
//! go or so many rows at a time.

use std::rc::Rc;

use freshetdb::{Column, SqlType, Value};
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete,
    PortalSuspended,
};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};
use postgres_types::Type;

use super::command::{Command, Sql, split};
use super::connection::Connection;
use super::fault::{Fault, Result, fault, refuse};
use super::perform::Answer;
use super::results::{Cursor, Layout};
use super::values::{self, Form};

/// How many of each a connection may have.
const MAX_PREPARED: usize = 10_000;
const MAX_PORTALS: usize = 1_000;

pub(super) struct Prepared {
    text: String,
    /// There is none if the text is blank.
    command: Option<Command>,
    parameters: Vec<Parameter>,
    /// How many of those the statement has. A client may declare more.
    used: usize,
    columns: Vec<Column>,
}

enum Parameter {
    /// The client has given its type.
    Declared(Type),
    Found(SqlType),
}

impl Parameter {
    fn oid(&self) -> u32 {
        match self {
            Self::Declared(theirs) => theirs.oid(),
            Self::Found(ours) => values::wire_type(*ours).oid(),
        }
    }

    fn read(&self, bytes: &[u8], form: Form) -> Result<Value> {
        match self {
            Self::Declared(theirs) => values::read(bytes, theirs, form),
            // Nothing need have fixed its dimensions, and the engine reads text as a vector.
            Self::Found(SqlType::Vector { .. }) => values::read_as(bytes, SqlType::Text, form),
            Self::Found(ours) => values::read_as(bytes, *ours, form),
        }
    }
}

pub(super) struct Portal {
    prepared: Rc<Prepared>,
    layout: Layout,
    progress: Progress,
}

enum Progress {
    Bound(Vec<Value>),
    /// It is kept at its end too, since a client may ask for more.
    Reading(Cursor),
    Done,
}

impl Connection<'_> {
    pub fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<()> {
        let name = name.unwrap_or_default();
        if name.is_empty() {
            self.prepared.remove(&name);
        } else if self.prepared.contains_key(&name) {
            refuse!("42P05", "prepared statement \"{name}\" already exists");
        } else if self.prepared.len() >= MAX_PREPARED {
            refuse!("54000", "the limit is {MAX_PREPARED} prepared statements. DEALLOCATE some");
        }
        let prepared = self.prepare(&query, &type_oids).map_err(|fault| fault.placed(&query))?;
        self.prepared.insert(name, Rc::new(prepared));
        self.wire.send(ParseComplete::new())
    }

    fn prepare(&mut self, text: &str, oids: &[u32]) -> Result<Prepared> {
        let mut statements = split(text);
        if statements.len() > 1 {
            refuse!("42601", "a prepared statement cannot hold several statements");
        }
        let command = statements.pop().map(|it| Command::parse(it, &self.user)).transpose()?;
        let declared: Vec<_> =
            oids.iter().map(|&oid| values::declared(oid)).collect::<Result<_>>()?;
        let (found, columns) = match &command {
            Some(Command::Sql(sql)) => self.examine(sql, &declared)?,
            Some(Command::Show(name)) => self.examine(&self.showing(name)?, &declared)?,
            _ => Default::default(),
        };
        let parameter = |place: usize| match declared.get(place) {
            Some(Some(theirs)) => Parameter::Declared(theirs.clone()),
            _ => Parameter::Found(found.get(place).copied().unwrap_or(SqlType::Text)),
        };
        let parameters = (0..found.len().max(declared.len())).map(parameter).collect();
        Ok(Prepared { text: text.into(), command, parameters, used: found.len(), columns })
    }

    /// The types of a statement's parameters, and its columns.
    fn examine(
        &mut self,
        sql: &Sql,
        declared: &[Option<Type>],
    ) -> Result<(Vec<SqlType>, Vec<Column>)> {
        let given =
            Vec::from_iter(declared.iter().map(|it| it.as_ref().and_then(values::sql_type)));
        let found = self.session.describe(&sql.statement, &given).map_err(|it| sql.blame(it))?;
        let columns = if sql.shows_rows() { found.columns().to_vec() } else { Vec::new() };
        Ok((found.parameters().to_vec(), columns))
    }

    pub fn prepared_named(&self, name: &str) -> Result<Rc<Prepared>> {
        let missing = || fault!("26000", "prepared statement \"{name}\" does not exist");
        self.prepared.get(name).cloned().ok_or_else(missing)
    }

    pub fn bind(&mut self, bind: Bind) -> Result<()> {
        let name = bind.portal_name.unwrap_or_default();
        let prepared = self.prepared_named(&bind.statement_name.unwrap_or_default())?;
        let (given, wanted) = (bind.parameters.len(), prepared.parameters.len());
        if given != wanted {
            refuse!("08P01", "the statement takes {wanted} parameters, and was given {given}");
        } else if !name.is_empty() && self.portals.contains_key(&name) {
            refuse!("42P03", "portal \"{name}\" already exists");
        } else if !name.is_empty() && self.portals.len() >= MAX_PORTALS {
            refuse!("54000", "the limit is {MAX_PORTALS} open portals. Close some");
        }
        let forms = Form::of_codes(&bind.parameter_format_codes, given)?;
        let argument = |place: usize| match &bind.parameters[place] {
            None => Ok(Value::Null),
            Some(bytes) => prepared.parameters[place]
                .read(bytes, forms[place])
                .map_err(|fault| fault.within(format!("parameter ${}", place + 1))),
        };
        let progress = Progress::Bound((0..prepared.used).map(argument).collect::<Result<_>>()?);
        let layout = Layout::new(&prepared.columns, &bind.result_column_format_codes)?;
        self.portals.insert(name, Portal { prepared, layout, progress });
        self.wire.send(BindComplete::new())
    }

    pub fn describe(&mut self, Describe { target_type, name, .. }: Describe) -> Result<()> {
        let name = name.unwrap_or_default();
        if target_type == b'P' {
            return self
                .portals
                .get(&name)
                .ok_or_else(|| no_portal(&name))?
                .layout
                .describe(self.wire);
        }
        let prepared = self.prepared_named(&name)?;
        let oids = prepared.parameters.iter().map(Parameter::oid).collect();
        self.wire.send(ParameterDescription::new(oids))?;
        Layout::text(&prepared.columns).describe(self.wire)
    }

    pub fn execute(&mut self, Execute { name, max_rows, .. }: Execute) -> Result<()> {
        let name = name.unwrap_or_default();
        let mut portal = self.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        let limit = u64::try_from(max_rows).ok().filter(|&rows| rows > 0).unwrap_or(u64::MAX);
        self.advance(&mut portal, limit).map_err(|fault| fault.placed(&portal.prepared.text))?;
        self.portals.insert(name, portal);
        Ok(())
    }

    fn advance(&mut self, portal: &mut Portal, limit: u64) -> Result<()> {
        let Some(command) = &portal.prepared.command else {
            return self.wire.send(EmptyQueryResponse::new());
        };
        let mut cursor = match std::mem::replace(&mut portal.progress, Progress::Done) {
            Progress::Done => refuse!("55000", "the portal has already been run"),
            Progress::Reading(cursor) => self.check_sound().map(|()| cursor)?,
            Progress::Bound(arguments) => {
                // A client sends a Sync or a Flush before it waits, so the next message will come.
                if command.needs_transaction()
                    && !self.session.in_transaction()
                    && !self.wire.is_sync_next()?
                {
                    self.begin_implicit()?;
                }
                match self.perform(command, arguments)? {
                    Answer::Done(tag) => return self.wire.send(CommandComplete::new(tag)),
                    Answer::Rows(cursor) => cursor,
                }
            }
        };
        // The types of a result may follow the values of its parameters, as with a NULL.
        portal.layout.check(cursor.columns(), portal.prepared.used > 0)?;
        let tag = cursor.send(self.wire, &portal.layout, limit)?;
        portal.progress = Progress::Reading(cursor);
        match tag {
            Some(tag) => self.wire.send(CommandComplete::new(tag)),
            None => self.wire.send(PortalSuspended::new()),
        }
    }

    pub fn close(&mut self, Close { target_type, name, .. }: Close) -> Result<()> {
        let name = name.unwrap_or_default();
        match target_type {
            b'P' => _ = self.portals.remove(&name),
            _ => _ = self.prepared.remove(&name),
        }
        self.wire.send(CloseComplete::new())
    }
}

fn no_portal(name: &str) -> Fault {
    fault!("34000", "portal \"{name}\" does not exist")
}
