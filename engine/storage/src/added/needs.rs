//! What a view needs of the program, and when it waits for that.

use serde::{Deserialize, Serialize};

use super::{Additions, Function};
use crate::store::{Relation, Snapshot};
use crate::{Error, Name, Result, bail};

/// The functions and virtual tables in a view's query, as they were when it was planned. A
/// materialized view also has those of the plain views that it reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Needs {
    /// The functions.
    pub functions: Vec<NeededFunction>,
    /// The virtual tables, each with its columns as text.
    pub tables: Vec<(Name, String)>,
}

/// A function as a view knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeededFunction {
    /// Its name.
    pub name: String,
    /// All that decides a plan.
    pub signature: String,
    /// That of the behaviour which made a materialized view's rows.
    pub version: u32,
}

impl NeededFunction {
    /// What a view records of a function.
    pub fn of(function: &Function) -> Self {
        let (name, signature) = (function.name().into(), function.to_string());
        Self { name, signature, version: function.version_number() }
    }

    /// Refuses a function that would give the view another plan. A flow also needs the same results.
    pub fn check(&self, added: Option<&Function>, for_flow: bool) -> Result<()> {
        let Self { signature, version, .. } = self;
        match added {
            None if self.name == "embed" => bail!(
                UndefinedFunction,
                "the function {signature}, which is only in a build with the feature \"embed\""
            ),
            None => bail!(
                UndefinedFunction,
                "the function {signature}, which the program must add with Database::add_function"
            ),
            Some(added) if added.to_string() != *signature => bail!(
                UndefinedFunction,
                "the function {signature}, and the one that was added is {added}. Add the first, or replace the view"
            ),
            Some(added) if for_flow && !added.is_deterministic() => bail!(
                UndefinedFunction,
                "the function {signature}, and the one that was added is not deterministic"
            ),
            Some(added) if for_flow && added.version_number() != *version => bail!(
                UndefinedFunction,
                "version {version} of the function {signature}, and the one that was added is version {}. Add the first, or refresh the view unless it is defined by its history",
                added.version_number()
            ),
            Some(_) => Ok(()),
        }
    }
}

impl Needs {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.functions.is_empty() && self.tables.is_empty()
    }

    /// Fails unless they are met. The error continues "it needs" or "it waits for".
    fn unmet(&self, added: &Additions, for_flow: bool) -> Result<()> {
        for (name, columns) in &self.tables {
            if added.tables.get(name).is_none_or(|table| table.signature() != *columns) {
                bail!(
                    UndefinedTable,
                    "the virtual table {name} ({columns}), which the program must add with Database::add_virtual_table"
                );
            }
        }
        self.functions.iter().try_for_each(|it| it.check(added.functions.get(&it.name), for_flow))
    }

    /// Fails unless they are met, for a reader or for a flow.
    pub fn check(&self, added: &Additions, for_flow: bool) -> Result<()> {
        self.unmet(added, for_flow).map_err(|it| Error::new(it.code(), format!("it needs {it}")))
    }

    /// The same under the versions that have been added, if that is all that differs.
    pub fn updated(&self, added: &Additions) -> Option<Self> {
        let mut updated = self.clone();
        for needed in &mut updated.functions {
            needed.version = added.functions.get(&needed.name)?.version_number();
        }
        Some(updated).filter(|updated| updated != self && updated.unmet(added, true).is_ok())
    }
}

impl Snapshot {
    /// Why a view cannot get to this version until the program adds a function, if that is so of it
    /// or of a view under it. It is not so from the moment that the function is added.
    pub fn wait_of(&self, view: &Relation) -> Option<Error> {
        let is_behind = |Relation { progress, .. }: &Relation| {
            progress.frontier.get() < self.version().min(progress.sent())
        };
        let own = |view: &Relation| {
            let needs = &view.definition.view.as_ref()?.needs;
            (!needs.is_empty() && view.progress.flow.is_building() && is_behind(view))
                .then_some(())?;
            let unmet = needs.unmet(&self.store().space.added.get(), true).err()?;
            Some(Error::new(unmet.code(), format!("it waits for {unmet}")))
        };
        is_behind(view).then_some(())?;
        own(view).or_else(|| {
            let inputs = self.catalog().inputs(&view.definition).into_iter();
            let mut inputs = inputs.filter_map(|id| self.catalog().get(id));
            inputs.find_map(|input| Some(input.blame(&own(input)?)))
        })
    }

    /// Refuses to read a view that [waits](Snapshot::wait_of), since that may never end.
    pub fn refuse_waiting(&self, view: &Relation) -> Result<()> {
        self.wait_of(view).map_or(Ok(()), |wait| Err(view.blame(&wait)))
    }
}
