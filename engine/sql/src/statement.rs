//! Parsed statements, and the cache that spares parsing them again.

use std::sync::Arc;

use datafusion::sql::sqlparser::ast::{
    self, TransactionAccessMode, TransactionIsolationLevel, TransactionMode,
};
use freshet_storage::data::Value;
use freshet_storage::store::Catalog;
use freshet_storage::{Definition, Name, Result, bail};
use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::ddl::Ddl;
use crate::error::refuse_any;
use crate::point::{self, PointPlan};
use crate::stack::SHALLOW;
use crate::system::Show;
use crate::text::{Pragma, Tokens, Upkeep};

/// The cache holds this many statements, each of at most this many bytes.
const CACHED_STATEMENTS: usize = 512;
const CACHED_BYTES: usize = 4096;

/// Statements by their text.
#[derive(Default)]
pub struct StatementCache(RwLock<HashMap<Box<str>, Arc<Parsed>>>);

/// A statement that is ready to run.
pub struct Statement<'a> {
    sql: &'a str,
    parsed: Arc<Parsed>,
    /// If `parsed` is the statement's shape, the literals that were taken out of it.
    literals: Option<Vec<Value>>,
}

struct Parsed {
    form: Form,
    parameters: usize,
    /// Whether it has an AS OF.
    reads_past: bool,
    /// Whether it needs more stack than its caller is sure to have.
    deep: bool,
    /// The name of the one relation that a point plan could work on.
    target: Option<Name>,
    point: RwLock<Option<Compiled>>,
}

pub(crate) enum Form {
    Tree(Box<ast::Statement>),
    Ddl(Box<Ddl>),
    Show(Show),
    Pragma(Pragma),
    Upkeep(Upkeep),
}

/// The point plan, or the lack of one, for as long as the target has this definition.
struct Compiled {
    target: Arc<Definition>,
    plan: Option<Arc<PointPlan>>,
}

/// A statement that begins or ends a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// BEGIN or START TRANSACTION.
    Begin,
    /// COMMIT or END.
    Commit,
    /// ROLLBACK or ABORT.
    Rollback,
}

impl StatementCache {
    /// Parses one statement, unless it or another of its shape has been parsed.
    pub fn prepare<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        if let Some(parsed) = self.get(sql) {
            return Ok(Statement { sql, parsed, literals: None });
        }
        let tokens = Tokens::of(sql)?;
        if sql.len() <= CACHED_BYTES
            && let Some((shape, literals)) = tokens.shape()
            && let Some(parsed) =
                self.get(&shape).or_else(|| self.add(&shape, Tokens::of(&shape).ok()?).ok())
            && parsed.target.is_some()
        {
            return Ok(Statement { sql, parsed, literals: Some(literals) });
        }
        Ok(Statement { sql, parsed: self.add(sql, tokens)?, literals: None })
    }

    fn get(&self, sql: &str) -> Option<Arc<Parsed>> {
        self.0.read().get(sql).cloned()
    }

    fn add(&self, sql: &str, tokens: Tokens) -> Result<Arc<Parsed>> {
        let (parameters, reads_past) = (tokens.parameters()?, tokens.reads_past());
        let deep = tokens.depth()? > SHALLOW;
        let form = Form::parse(tokens)?;
        let target = form.tree().filter(|_| !deep && !reads_past).and_then(point::target);
        let point = RwLock::default();
        let parsed = Arc::new(Parsed { form, parameters, reads_past, deep, target, point });
        if sql.len() <= CACHED_BYTES {
            let mut statements = self.0.write();
            // What is in use comes back at the cost of one parse, so a hit need keep no accounts.
            if statements.len() >= CACHED_STATEMENTS {
                statements.clear();
            }
            statements.insert(sql.into(), parsed.clone());
        }
        Ok(parsed)
    }
}

impl Form {
    fn parse(tokens: Tokens) -> Result<Self> {
        Ok(if let Some(upkeep) = tokens.upkeep()? {
            Self::Upkeep(upkeep)
        } else if let Some(ddl) = Ddl::parse(&tokens)? {
            Self::Ddl(ddl.into())
        } else if let Some(show) = Show::parse(&tokens)? {
            Self::Show(show)
        } else if let Some(pragma) = Pragma::parse(&tokens)? {
            Self::Pragma(pragma)
        } else {
            Self::Tree(tokens.parse()?.into())
        })
    }

    fn tree(&self) -> Option<&ast::Statement> {
        if let Self::Tree(tree) = self { Some(tree) } else { None }
    }
}

impl Statement<'_> {
    /// What it does to the transaction, if it is such a statement.
    pub fn control(&self) -> Result<Option<Control>> {
        let Some(tree) = self.parsed.form.tree() else { return Ok(None) };
        Ok(Some(match tree {
            ast::Statement::StartTransaction { modes, statements, .. } if statements.is_empty() => {
                use TransactionIsolationLevel::{ReadCommitted, ReadUncommitted};
                let offered = |mode: &&TransactionMode| match mode {
                    TransactionMode::IsolationLevel(level) => {
                        matches!(level, ReadCommitted | ReadUncommitted)
                    }
                    TransactionMode::AccessMode(access) => {
                        *access == TransactionAccessMode::ReadWrite
                    }
                };
                if let Some(mode) = modes.iter().find(|mode| !offered(mode)) {
                    bail!(Unsupported, "{mode} is not supported. Transactions are READ COMMITTED");
                }
                Control::Begin
            }
            ast::Statement::Commit { chain, .. } => {
                refuse_any(&[(*chain, "AND CHAIN")])?;
                Control::Commit
            }
            ast::Statement::Rollback { chain, savepoint } => {
                refuse_any(&[(*chain, "AND CHAIN"), (savepoint.is_some(), "ROLLBACK TO")])?;
                Control::Rollback
            }
            _ => return Ok(None),
        }))
    }

    /// What it asks of the engine, if it is CHECKPOINT or VACUUM.
    pub fn upkeep(&self) -> Option<&Upkeep> {
        if let Form::Upkeep(upkeep) = &self.parsed.form { Some(upkeep) } else { None }
    }

    /// Whether it only reads.
    pub fn is_query(&self) -> bool {
        use ast::Statement::{Explain, Query};
        match self.form() {
            Form::Tree(tree) => {
                matches!(**tree, Query(_) | Explain { .. }) && !crate::dml::is_write(tree)
            }
            Form::Pragma(pragma) => pragma.is_query(),
            Form::Show(_) => true,
            Form::Ddl(_) | Form::Upkeep(_) => false,
        }
    }

    /// Whether it is a query, or a write with RETURNING.
    pub fn returns_rows(&self) -> bool {
        self.is_query() || self.form().tree().is_some_and(crate::dml::returns_rows)
    }

    /// The setting that it reads or changes, if it is a PRAGMA.
    pub fn pragma(&self) -> Option<&Pragma> {
        if let Form::Pragma(pragma) = self.form() { Some(pragma) } else { None }
    }

    pub(crate) fn form(&self) -> &Form {
        &self.parsed.form
    }

    pub(crate) fn reads_past(&self) -> bool {
        self.parsed.reads_past
    }

    pub(crate) fn is_deep(&self) -> bool {
        self.parsed.deep
    }

    /// Its text.
    pub fn sql(&self) -> &str {
        self.sql
    }

    /// Refuses a wrong number of arguments.
    pub fn check_arguments(&self, given: usize) -> Result<()> {
        let wanted = if self.literals.is_some() { 0 } else { self.parsed.parameters };
        if given != wanted {
            bail!(
                InvalidArgument,
                "wrong number of parameters: the statement takes {wanted}, and was given {given}"
            );
        }
        Ok(())
    }

    /// Its point plan in `catalog`, if it has one, and the values for that plan's parameters.
    pub(crate) fn point_plan<'v>(
        &'v self,
        catalog: &Catalog,
        arguments: &'v [Value],
    ) -> Option<(Arc<PointPlan>, &'v [Value])> {
        let Parsed { form, target, point, .. } = &*self.parsed;
        let target = &catalog.lookup(target.as_ref()?)?.definition;
        let current = |compiled: &&Compiled| Arc::ptr_eq(&compiled.target, target);
        let cached = point.read().as_ref().filter(current).map(|compiled| compiled.plan.clone());
        let plan = cached.unwrap_or_else(|| {
            let plan = form.tree().and_then(|tree| PointPlan::compile(tree, target)).map(Arc::new);
            *point.write() = Some(Compiled { target: target.clone(), plan: plan.clone() });
            plan
        });
        Some((plan?, self.literals.as_deref().unwrap_or(arguments)))
    }

    /// Its syntax tree, with its literals in place.
    pub(crate) fn tree(&self) -> Result<ast::Statement> {
        match &self.parsed.form {
            _ if self.literals.is_some() => Tokens::of(self.sql)?.parse(),
            Form::Tree(tree) => Ok((**tree).clone()),
            Form::Upkeep(_) => {
                bail!(TransactionState, "CHECKPOINT and VACUUM cannot run inside a transaction")
            }
            _ => bail!(Internal, "the statement has no syntax tree"),
        }
    }
}
