//! Changing a catalog. Each step is checked on its own transaction's catalog and again by the
//! Writer, so no race leaves a view or a foreign key without what it needs.

use std::sync::Arc;

use super::Catalog;
use crate::store::{Relation, RowsEntry};
use crate::{
    CatalogChange, Column, Definition, ErrorKind, PUBLIC, RelationId, Result, Source, bail, error,
};

impl Catalog {
    /// Applies a step of DDL, or says why it cannot be applied. After an error it is fit for nothing.
    pub(in crate::store) fn apply(&mut self, change: &CatalogChange) -> Result<()> {
        match change {
            CatalogChange::Create(definition) => {
                check_form(definition)?;
                self.add(
                    Relation::new(&self.space, definition.clone(), &RowsEntry::default()).into(),
                )?;
                self.check_index_names(definition)?;
                self.check_needs(definition)?;
            }
            CatalogChange::Alter(definition) => self.alter(definition)?,
            CatalogChange::Count(id, numbers) => self.require(*id)?.counters.restore(numbers),
            CatalogChange::Drop(id) => {
                let name = &self.remove(*id)?.definition.name;
                if let Some(view) = self.dependents(*id).next() {
                    bail!(
                        HasDependents,
                        "the view \"{}\" reads \"{name}\". Drop the view first, or use CASCADE",
                        view.name
                    );
                } else if let Some((child, key, _)) = self.references(*id).next() {
                    bail!(
                        HasDependents,
                        "the foreign key \"{key}\" of \"{}\" refers to \"{name}\". Drop it first, or use CASCADE",
                        child.definition.name
                    );
                } else if let Some(sink) = self.sink_of(*id) {
                    bail!(
                        HasDependents,
                        "the sink \"{}\" reads \"{name}\". Drop the sink first",
                        sink.name
                    );
                }
            }
            CatalogChange::CreateSchema(schema) => {
                if !self.globals.schemas.insert(schema.clone()) {
                    bail!(DuplicateSchema, "a schema named \"{schema}\" already exists");
                }
            }
            CatalogChange::DropSchema(schema) => {
                self.check_schema(schema)?;
                if schema == PUBLIC {
                    bail!(HasDependents, "the schema \"{PUBLIC}\" cannot be dropped");
                } else if let Some(name) = self.names.keys().filter(|n| n.schema() == schema).min()
                {
                    bail!(
                        HasDependents,
                        "the schema \"{schema}\" holds \"{name}\". Drop that first, or use CASCADE"
                    );
                }
                self.globals.schemas.remove(schema);
            }
            CatalogChange::UserVersion(version) => self.globals.user_version = *version,
            CatalogChange::PutUser(user) => self.put_user(user)?,
            CatalogChange::DropUser(id) => _ = self.globals.users.remove(id),
            CatalogChange::PutConnector(stored) => self.put_connector(stored)?,
            CatalogChange::ForgetConnector(id) => _ = self.globals.connectors.remove(id),
        }
        Ok(())
    }

    /// This catalog after DDL that was accepted on an earlier one. What fails now is a conflict.
    pub(in crate::store) fn rebase<'a>(
        &self,
        mut ddl: impl Iterator<Item = &'a CatalogChange>,
    ) -> Result<Self> {
        let mut catalog = self.clone();
        ddl.try_for_each(|change| catalog.apply(change)).map_err(|cause| match cause.kind() {
            ErrorKind::Corrupt | ErrorKind::Conflict => cause,
            _ => error!(Conflict, "another transaction changed the schema: {cause}"),
        })?;
        Ok(catalog)
    }

    fn alter(&mut self, definition: &Arc<Definition>) -> Result<()> {
        let (id, relation) = (definition.id, self.remove(definition.id)?);
        let former = &relation.definition;
        if definition.revision != former.revision.wrapping_add(1) {
            bail!(Conflict, "another transaction altered \"{}\" first", former.name);
        }
        check_form(definition)?;
        check_succession(former, definition)?;
        self.add(relation.revised(definition.clone()).into())?;
        self.check_index_names(definition)?;
        self.check_needs(definition)?;
        if former.retention().is_some() != definition.retention().is_some()
            && let Some(reader) = self.materialized_reader(id)
        {
            bail!(
                HasDependents,
                "the materialized view \"{}\" reads \"{}\", so that cannot gain or lose a retention, only change the length of one. Drop the view first",
                reader.name,
                former.name
            );
        }
        self.dependents(id).try_for_each(|view| check_use(view, former, definition))?;
        for (child, name, key) in self.references(id) {
            if !definition.is_unique_by(&key.referenced) {
                bail!(
                    HasDependents,
                    "the foreign key \"{name}\" of \"{}\" needs that key of \"{}\". Drop it first, or use CASCADE",
                    child.definition.name,
                    former.name
                );
            }
        }
        if definition.view != former.view {
            self.check_new_query(former, definition)?;
        }
        Ok(())
    }

    /// Adds a relation whose name is free.
    pub(super) fn add(&mut self, relation: Arc<Relation>) -> Result<()> {
        let Definition { id, name, .. } = &*relation.definition;
        self.check_schema(name.schema())?;
        if self.names.insert(name.clone(), *id).is_some() {
            bail!(DuplicateTable, "a table or view named \"{name}\" already exists");
        } else if self.relations.insert(*id, relation.clone()).is_some() {
            bail!(Corrupt, "the stored definition of \"{name}\" is damaged");
        }
        self.children.extend(relation.definition.foreign_keys().map(|(_, key)| (key.parent, *id)));
        self.timed.extend(relation.definition.is_timed().then_some(*id));
        Ok(())
    }

    fn remove(&mut self, id: RelationId) -> Result<Arc<Relation>> {
        let relation = self.require(id)?.clone();
        self.names.remove(&relation.definition.name);
        self.relations.remove(&id);
        self.children.retain(|&(_, child)| child != id);
        self.timed.remove(&id);
        Ok(relation)
    }

    fn check_schema(&self, schema: &str) -> Result<()> {
        if !self.globals.schemas.contains(schema) {
            bail!(UndefinedSchema, "no schema is named \"{schema}\". Create it with CREATE SCHEMA");
        }
        Ok(())
    }

    /// Checks that what a view reads, and what a table's foreign keys refer to, is there.
    pub(super) fn check_needs(&self, definition: &Definition) -> Result<()> {
        for source in definition.sources() {
            let source = &self.require(source)?.definition;
            check_use(definition, source, source)?;
        }
        for (name, key) in definition.foreign_keys() {
            let parent = &self.require(key.parent)?.definition;
            if key.columns.len() != key.referenced.len() || !parent.is_unique_by(&key.referenced) {
                bail!(
                    InvalidForeignKey,
                    "the foreign key \"{name}\" needs a primary key or a UNIQUE of \"{}\" on the columns that it refers to",
                    parent.name
                );
            }
        }
        Ok(())
    }

    fn check_index_names(&self, definition: &Definition) -> Result<()> {
        let schema = definition.name.schema();
        for name in definition.indexes.iter().map(|index| &index.name) {
            let neighbours = self.relations().filter(|r| r.definition.name.schema() == schema);
            let indexes = neighbours.flat_map(|relation| &relation.definition.indexes);
            if indexes.filter(|index| index.name == *name).count() > 1 {
                bail!(DuplicateTable, "an index named \"{name}\" already exists");
            }
        }
        Ok(())
    }

    /// A materialized view that reads a relation, through any views.
    fn materialized_reader(&self, id: RelationId) -> Option<&Arc<Definition>> {
        let mut views = self.relations().map(|relation| &relation.definition);
        views.find(|view| view.is_materialized() && self.inputs(view).contains(&id))
    }

    /// Checks that a view may have another query.
    fn check_new_query(&self, former: &Definition, view: &Definition) -> Result<()> {
        let (name, inputs) = (&view.name, self.inputs(view));
        if inputs.contains(&view.id) {
            bail!(InvalidTable, "the view \"{name}\" would read itself");
        }
        let (Some(was), Some(now)) = (&former.view, &view.view) else { return Ok(()) };
        let has_event_time = |id: &RelationId| {
            let stream = self.get(*id).and_then(|input| input.definition.stream.as_ref());
            stream.is_some_and(|stream| stream.event_time.is_some())
        };
        // A flow takes a new query of a materialized view as a change to its rows. But it has
        // freed what a watermark has passed, and it is sent only the commits that it was made for.
        let what = if !now.is_materialized {
            "change"
        } else if (&was.sql, &was.sources) == (&now.sql, &now.sources) {
            return Ok(());
        } else if self.inputs(former).iter().any(has_event_time) {
            "change, as it reads a stream with a watermark"
        } else if now.follows_clock && !was.follows_clock {
            "begin to use now()"
        } else {
            return Ok(());
        };
        if let Some(reader) = self.materialized_reader(view.id) {
            bail!(
                HasDependents,
                "the materialized view \"{}\" reads \"{name}\", so its query cannot {what}. Drop that view first",
                reader.name
            );
        }
        Ok(())
    }
}

fn check_form(definition: &Definition) -> Result<()> {
    if !definition.is_well_formed() {
        bail!(Corrupt, "the stored definition of \"{}\" is damaged", definition.name);
    }
    Ok(())
}

/// Checks that rows which were written under `former` can be read under `next`.
fn check_succession(former: &Definition, next: &Definition) -> Result<()> {
    let keeps_type = |column: &Column| {
        former
            .place_of(column.id())
            .is_none_or(|p| former.columns[p].sql_type() == column.sql_type())
    };
    let keeps_kind = match &former.view {
        None => next.view.is_none(),
        Some(view) if view.is_materialized => {
            next.is_materialized() && next.generation() != former.generation()
                || (&former.view, &former.key, former.types())
                    == (&next.view, &next.key, next.types())
        }
        Some(_) => next.view.is_some() && !next.is_materialized(),
    };
    if !keeps_kind || !next.columns.iter().all(keeps_type) {
        bail!(Corrupt, "the new definition of \"{}\" does not follow from the old", former.name);
    }
    Ok(())
}

/// Checks that a relation, which was `former`, still has the columns that `view` uses.
fn check_use(view: &Definition, former: &Definition, now: &Definition) -> Result<()> {
    let sources = view.view.iter().flat_map(|view| &view.sources).filter(|s| s.id == now.id);
    let is_rekeyed = |source: &Source| {
        let id = |&place: &usize| source.columns.get(place).map(|column| column.id());
        // A key whose row has expired may come again.
        source.key.as_ref().is_some_and(|key| {
            key.iter().map(id).collect::<Option<_>>() != now.key_ids() || now.retention().is_some()
        })
    };
    let Some(lost) =
        sources.clone().flat_map(|source| &source.used).find(|&&id| now.place_of(id).is_none())
    else {
        if sources.clone().any(is_rekeyed) {
            bail!(
                HasDependents,
                "the view \"{}\" relies on the {} of \"{}\", so {}. Drop the view first",
                view.name,
                if now.view.is_some() { "key" } else { "primary key" },
                former.name,
                if now.retention().is_some() {
                    "its rows cannot expire"
                } else {
                    "that cannot change"
                }
            );
        }
        return Ok(());
    };
    let column = match former.place_of(*lost) {
        Some(place) => format!("the column \"{}\"", former.columns[place].name()),
        None => "a column".into(),
    };
    bail!(
        HasDependents,
        "the view \"{}\" uses {column} of \"{}\", so that cannot be dropped or retyped. Drop the view first",
        view.name,
        former.name
    )
}
