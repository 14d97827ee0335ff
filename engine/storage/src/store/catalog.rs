//! The relations that exist at one version. DDL makes a new catalog and leaves the old to readers.

mod ddl;
mod globals;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;

pub use self::globals::Globals;
use super::Relation;
use crate::added::Added;
use crate::{Definition, ForeignKey, Name, RelationId, Result, Space, error};

/// Relations by id and by name.
#[derive(Clone)]
pub struct Catalog {
    space: Arc<Space>,
    relations: BTreeMap<RelationId, Arc<Relation>>,
    names: HashMap<Name, RelationId>,
    /// Each table that a foreign key refers to, with the table that has the key.
    children: BTreeSet<(RelationId, RelationId)>,
    /// The streams, and the materialized views that follow the clock.
    timed: BTreeSet<RelationId>,
    globals: Globals,
}

impl Catalog {
    /// The catalog that has these, if they fit together.
    pub(super) fn of(
        space: Arc<Space>,
        globals: Globals,
        relations: impl IntoIterator<Item = Arc<Relation>>,
    ) -> Result<Self> {
        let (by_id, names, children, timed) = Default::default();
        let mut catalog = Self { space, relations: by_id, names, children, timed, globals };
        relations.into_iter().try_for_each(|relation| catalog.add(relation))?;
        catalog.relations().try_for_each(|relation| catalog.check_needs(&relation.definition))?;
        Ok(catalog)
    }

    /// One that keeps no relation's rows alive, for planning expressions.
    pub fn without_relations(&self) -> Self {
        Self::of(self.space.clone(), self.globals.clone(), []).expect("nothing can be missing")
    }

    /// What it holds besides relations.
    pub fn globals(&self) -> &Globals {
        &self.globals
    }

    /// What the program has added to its database. That has no versions.
    pub fn added(&self) -> &Added {
        &self.space.added
    }

    /// Every relation, oldest first.
    pub fn relations(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.relations.values()
    }

    /// The relations that may change with no write: streams, and views that follow the clock.
    pub fn timed(&self) -> impl Iterator<Item = &Arc<Relation>> {
        self.timed.iter().filter_map(|&id| self.get(id))
    }

    /// The relation with this id, if it exists.
    #[inline]
    pub fn get(&self, id: RelationId) -> Option<&Arc<Relation>> {
        self.relations.get(&id)
    }

    /// A relation that existed when the caller learned its id.
    #[inline]
    pub fn require(&self, id: RelationId) -> Result<&Arc<Relation>> {
        self.get(id).ok_or_else(|| error!(Conflict, "another transaction dropped a table in use"))
    }

    /// The relation with this name, if it exists.
    pub fn lookup(&self, name: &Name) -> Option<&Arc<Relation>> {
        self.get(*self.names.get(name)?)
    }

    /// The relation with this name.
    pub fn named(&self, name: &Name) -> Result<&Arc<Relation>> {
        self.lookup(name).ok_or_else(|| match self.added().get().tables.contains_key(name) {
            true => error!(
                WrongObjectType,
                "\"{name}\" is a virtual table. Its rows come from the program and by no commit, so only a query can read it, and nothing can change, follow or index it"
            ),
            false => error!(UndefinedTable, "no table or view is named \"{name}\""),
        })
    }

    /// The relation whose name reads as `text`, as the API gives names. One in `public` goes first.
    pub fn spelled(&self, text: &str) -> Result<&Arc<Relation>> {
        self.named(&text.into()).or_else(|missing| {
            let splits = text.match_indices('.').map(|(dot, _)| (&text[..dot], &text[dot + 1..]));
            let (mut names, added) =
                (splits.map(|(it, bare)| Name::new(it, bare)), self.added().get());
            let name = names.find(|it| self.lookup(it).is_some() || added.tables.contains_key(it));
            self.named(&name.ok_or(missing)?)
        })
    }

    /// The schemas, in order.
    pub fn schemas(&self) -> &BTreeSet<String> {
        &self.globals.schemas
    }

    /// The number that is kept for the user's migrations.
    pub fn user_version(&self) -> i64 {
        self.globals.user_version
    }

    /// The foreign keys that refer to a table, each with its child and its name.
    pub fn references(
        &self,
        parent: RelationId,
    ) -> impl Iterator<Item = (&Arc<Relation>, &str, &ForeignKey)> {
        let children =
            self.children.range((parent, RelationId(0))..=(parent, RelationId(u32::MAX)));
        children.filter_map(|&(_, child)| self.get(child)).flat_map(move |child| {
            let keys = child.definition.foreign_keys().filter(move |(_, key)| key.parent == parent);
            keys.map(move |(name, key)| (child, name, key))
        })
    }

    /// The views that read a relation.
    pub fn dependents(&self, id: RelationId) -> impl Iterator<Item = &Arc<Definition>> {
        let definitions = self.relations().map(|relation| &relation.definition);
        definitions.filter(move |view| view.sources().any(|source| source == id))
    }

    /// Whether a view's query, run on its tables as they are, need not give its rows.
    pub fn is_defined_by_history(&self, view: &Definition) -> bool {
        let mut inputs = self.inputs(view).into_iter().filter_map(|id| self.get(id));
        self.has_own_history(view)
            || view.is_materialized() && inputs.any(|input| self.has_own_history(&input.definition))
    }

    /// Whether the same is so even if the query reads the stored rows of the views under it. Such a
    /// view is filled once, and never again.
    pub fn has_own_history(&self, view: &Definition) -> bool {
        let forgets = |relation: &Definition| {
            relation.view.as_ref().is_some_and(|view| view.emits_on_close)
                || relation.stream.as_ref().is_some_and(|stream| stream.retention.is_some())
        };
        let inputs = || self.direct_inputs(view).map(|input| &input.definition);
        view.is_materialized()
            && (forgets(view) || inputs().any(|input| !input.is_materialized() && forgets(input)))
    }

    /// Whether the flow of a view, or of a view under it, is filling.
    pub fn is_filling(&self, view: &Relation) -> bool {
        let mut inputs = self.inputs(&view.definition).into_iter().filter_map(|id| self.get(id));
        view.progress.flow.is_filling() || inputs.any(|input| input.progress.flow.is_filling())
    }

    /// The relations that a view reads, itself or through plain views.
    pub fn direct_inputs(
        &self,
        view: &Definition,
    ) -> impl Iterator<Item = &Arc<Relation>> + use<'_> {
        let inputs = self.inputs_through(view, |input| !input.is_materialized());
        inputs.into_iter().filter_map(|id| self.get(id))
    }

    /// The relations that a view reads, itself or through other views.
    pub fn inputs(&self, view: &Definition) -> BTreeSet<RelationId> {
        self.inputs_through(view, |_| true)
    }

    fn inputs_through(
        &self,
        view: &Definition,
        is_open: impl Fn(&Definition) -> bool,
    ) -> BTreeSet<RelationId> {
        let (mut inputs, mut left) = (BTreeSet::new(), Vec::from_iter(view.sources()));
        while let Some(id) = left.pop() {
            if inputs.insert(id) {
                let input = self.get(id).filter(|input| is_open(&input.definition));
                left.extend(input.iter().flat_map(|input| input.definition.sources()));
            }
        }
        inputs
    }
}
