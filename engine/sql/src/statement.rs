//! Parsed statements, and the cache that spares parsing them again.

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast;
use freshet_storage::data::Value;
use freshet_storage::store::Catalog;
use freshet_storage::{Definition, Name, Result, bail};
use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::ddl::Ddl;
use crate::point::{self, PointPlan};
use crate::stack::{self, SHALLOW};
use crate::system::Show;
use crate::text::{Control, Pragma, Tokens, Upkeep, locate, refuse_foreign_clauses};

/// The cache holds this many statements, each of at most this many bytes.
const CACHED_STATEMENTS: usize = 512;
const CACHED_BYTES: usize = 4096;

/// Statements by their text.
#[derive(Default)]
pub struct StatementCache(RwLock<HashMap<Box<str>, Arc<Parsed>>>);

/// A statement that is ready to run.
#[derive(Clone)]
pub struct Statement<'a> {
    sql: Cow<'a, str>,
    parsed: Arc<Parsed>,
    /// If `parsed` is the statement's shape, the literals that were taken out of it.
    literals: Option<Vec<Value>>,
}

struct Parsed {
    form: Form,
    is_query: bool,
    parameters: usize,
    /// The name of each parameter, if they have names.
    names: Vec<String>,
    /// Whether it has an AS OF.
    reads_past: bool,
    /// Whether it needs more stack than its caller is sure to have.
    deep: bool,
    /// The name of the one relation that a point plan could work on.
    target: Option<Name>,
    point: RwLock<Option<Compiled>>,
}

/// Dropping a tree takes as much stack as any other pass over it.
impl Drop for Parsed {
    fn drop(&mut self) {
        stack::run(self.deep, || self.form = Form::Upkeep(Upkeep::Checkpoint));
    }
}

pub(crate) enum Form {
    Tree(Box<ast::Statement>),
    Ddl(Box<Ddl>),
    Show(Show),
    Pragma(Pragma),
    Upkeep(Upkeep),
    Control(Control),
    /// RisingWave's FLUSH or PostgreSQL's ANALYZE. Views are always current, and no statistics are kept.
    Idle,
}

/// The point plan, or the lack of one, for as long as the target has this definition.
struct Compiled {
    target: Arc<Definition>,
    plan: Option<Arc<PointPlan>>,
}

impl StatementCache {
    /// Parses one statement, unless it or another of its shape has been parsed.
    pub fn prepare<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        let (parsed, literals) = match self.get(sql) {
            Some(parsed) => (parsed, None),
            None => self.parse(sql).map_err(|error| locate(error, sql))?,
        };
        Ok(Statement { sql: sql.into(), parsed, literals })
    }

    fn parse(&self, sql: &str) -> Result<(Arc<Parsed>, Option<Vec<Value>>)> {
        let (tokens, names) = Tokens::with_names(sql)?;
        let add_shape = |shape: &str| self.add(shape, Tokens::of(shape).ok()?, Vec::new()).ok();
        if sql.len() <= CACHED_BYTES
            && let Some((shape, literals)) = tokens.shape()
            && let Some(parsed) = self.get(&shape).or_else(|| add_shape(&shape))
            && parsed.target.is_some()
        {
            return Ok((parsed, Some(literals)));
        }
        Ok((self.add(sql, tokens, names)?, None))
    }

    fn get(&self, sql: &str) -> Option<Arc<Parsed>> {
        self.0.read().get(sql).cloned()
    }

    fn add(&self, sql: &str, tokens: Tokens, names: Vec<String>) -> Result<Arc<Parsed>> {
        let (parameters, reads_past) = (tokens.parameters()?, tokens.reads_past());
        let deep = tokens.depth()? > SHALLOW;
        let form = stack::run(deep, || Form::parse(tokens))?;
        let target = form.tree().filter(|_| !deep && !reads_past).and_then(point::target);
        let (is_query, point) = (form.is_query(), RwLock::default());
        let parsed =
            Arc::new(Parsed { form, is_query, parameters, names, reads_past, deep, target, point });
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
        refuse_foreign_clauses(&tokens)?;
        Ok(if tokens.is_only("flush") || tokens.is_analyze() {
            Self::Idle
        } else if let Some(upkeep) = tokens.upkeep()? {
            Self::Upkeep(upkeep)
        } else if let Some(control) = Control::parse(&tokens)? {
            Self::Control(control)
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

    fn is_query(&self) -> bool {
        use ast::Statement::{Explain, Query};
        match self {
            Self::Tree(tree) => {
                matches!(**tree, Query(_) | Explain { .. }) && !crate::dml::is_write(tree)
            }
            Self::Pragma(pragma) => pragma.is_query(),
            Self::Show(_) => true,
            Self::Control(control) => *control == Control::ShowIsolation,
            Self::Ddl(ddl) => matches!(**ddl, Ddl::ExplainView(_) | Ddl::ExplainNewView(_)),
            Self::Upkeep(_) | Self::Idle => false,
        }
    }

    pub fn tree(&self) -> Option<&ast::Statement> {
        if let Self::Tree(tree) = self { Some(tree) } else { None }
    }
}

impl Statement<'_> {
    /// The same statement, with its own copy of its text.
    pub fn into_owned(self) -> Statement<'static> {
        let Self { sql, parsed, literals } = self;
        Statement { sql: sql.into_owned().into(), parsed, literals }
    }

    /// The same statement, without a copy of its text.
    #[inline]
    pub fn borrowed(&self) -> Statement<'_> {
        let (parsed, literals) = (self.parsed.clone(), self.literals.clone());
        Statement { sql: self.sql().into(), parsed, literals }
    }

    /// What it does to the transaction, if it is such a statement.
    #[inline]
    pub fn control(&self) -> Option<&Control> {
        if let Form::Control(control) = self.form() { Some(control) } else { None }
    }

    /// What it asks of the engine, if it is CHECKPOINT or VACUUM.
    pub fn upkeep(&self) -> Option<&Upkeep> {
        if let Form::Upkeep(upkeep) = &self.parsed.form { Some(upkeep) } else { None }
    }

    /// Whether it only reads.
    #[inline]
    pub fn is_query(&self) -> bool {
        self.parsed.is_query
    }

    /// Whether it is a query, a write with RETURNING, or a CALL, whose procedure may give a row.
    #[inline]
    pub fn returns_rows(&self) -> bool {
        let does =
            |tree| matches!(tree, &ast::Statement::Call(_)) || crate::dml::returns_rows(tree);
        self.is_query() || self.form().tree().is_some_and(does)
    }

    /// The setting that it reads or changes, if it is a PRAGMA.
    pub fn pragma(&self) -> Option<&Pragma> {
        if let Form::Pragma(pragma) = self.form() { Some(pragma) } else { None }
    }

    #[inline]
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
    #[inline]
    pub fn sql(&self) -> &str {
        &self.sql
    }

    /// How many arguments it takes.
    #[inline]
    pub(crate) fn parameters(&self) -> usize {
        if self.literals.is_some() { 0 } else { self.parsed.parameters }
    }

    /// The names of its parameters in the order of its arguments, if they are written as `:name`.
    #[inline]
    pub fn parameter_names(&self) -> &[String] {
        &self.parsed.names
    }

    /// Refuses a wrong number of arguments.
    #[inline]
    pub fn check_arguments(&self, given: usize) -> Result<()> {
        let wanted = self.parameters();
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

    /// Whether its form allows a point plan.
    #[inline]
    pub fn may_work_by_key(&self) -> bool {
        self.parsed.target.is_some()
    }

    /// Its syntax tree, with its literals in place.
    pub(crate) fn tree(&self) -> Result<ast::Statement> {
        match &self.parsed.form {
            _ if self.literals.is_some() => Tokens::of(&self.sql)?.parse(),
            Form::Tree(tree) => Ok((**tree).clone()),
            Form::Upkeep(_) => {
                bail!(TransactionState, "CHECKPOINT and VACUUM cannot run inside a transaction")
            }
            _ => bail!(Internal, "the statement has no syntax tree"),
        }
    }
}
