//! A subscription's choice of rows, columns and operations.
//!
//! The subscriber sees the relation as if it had only the rows that match:
//!
//! ```text
//! amount > 10      update 5 -> 20 is an insert      20 -> 5 is a delete      5 -> 6 is nothing
//! ```

use std::sync::Arc;

use freshet_sql::Predicate;
use freshet_storage::data::Batch;
use freshet_storage::store::Catalog;
use freshet_storage::{
    ChangeBatch, Changes, Column, Definition, Operation, RelationId, Result, TableSchema, bail,
};
use hashbrown::HashMap;

/// What a subscription takes of one relation.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    /// These columns, in this order, or else all.
    pub columns: Option<Vec<String>>,
    /// The rows for which each of these SQL conditions is true.
    pub conditions: Vec<String>,
}

pub(super) struct Filter {
    relations: HashMap<RelationId, Narrowing>,
    operations: Option<Vec<Operation>>,
}

struct Narrowing {
    /// The columns that were named, as it last knew them, and the revision that they were named in.
    columns: Option<Vec<Column>>,
    revision: u32,
    predicates: Vec<Predicate>,
    /// The last definition that it met, with the subscriber's schema and its columns' places there.
    narrowed: Option<(Arc<Definition>, TableSchema, Vec<usize>)>,
}

impl Narrowing {
    fn new(relation: &Arc<Definition>, selection: &Selection, catalog: &Catalog) -> Result<Self> {
        let Selection { columns, conditions } = selection;
        if columns.as_ref().is_some_and(Vec::is_empty) {
            bail!(InvalidArgument, "choose at least one column of \"{}\"", relation.name);
        }
        let places = columns.as_ref().map(|names| relation.places(names)).transpose()?;
        let columns = places.map(|it| it.iter().map(|&at| relation.columns[at].clone()).collect());
        let predicate = |sql: &String| Predicate::new(sql, relation, catalog);
        let predicates = conditions.iter().map(predicate).collect::<Result<_>>()?;
        Ok(Self { columns, revision: relation.revision, predicates, narrowed: None })
    }

    /// A column is found by its id, or by its name if it has been given another type.
    fn narrow(&mut self, full: &TableSchema) -> (TableSchema, Option<&[usize]>) {
        let (Some(columns), definition) = (&self.columns, full.definition()) else {
            return (full.clone(), None);
        };
        self.narrowed.take_if(|(met, ..)| !Arc::ptr_eq(met, definition));
        let (_, schema, places) = self.narrowed.get_or_insert_with(|| {
            let places = Vec::from_iter(columns.iter().filter_map(|it| definition.successor(it)));
            let place = |key: &usize| places.iter().position(|place| place == key);
            let key = definition.key.as_ref().and_then(|key| key.iter().map(place).collect());
            let columns = places.iter().map(|&place| definition.columns[place].clone()).collect();
            let narrow = Definition { columns, key, ..(**definition).clone() };
            (definition.clone(), TableSchema::new(narrow.into()), places)
        });
        (schema.clone(), Some(places))
    }

    fn project(&mut self, changes: &Changes) -> Result<Changes> {
        if let Some(former) = changes.former_schema() {
            let (former, now) = (self.narrow(former).0, changes.schema().definition());
            self.columns.iter_mut().for_each(|columns| now.carry_over(columns, self.revision));
            self.predicates.iter_mut().for_each(|predicate| predicate.follow(now));
            return Ok(Changes::alteration(former, self.narrow(changes.schema()).0));
        }
        let (schema, places) = self.narrow(changes.schema());
        if places.is_some_and(<[_]>::is_empty) && changes.rows() > 0 {
            bail!(UndefinedColumn, "\"{}\" has none of the subscription's columns", schema.name());
        }
        let pick = |rows: &Batch| match places {
            Some(places) => places.iter().map(|&place| rows.column(place).clone()).collect(),
            None => rows.clone(),
        };
        Ok(changes.with(schema, changes.images().map(|image| image.map(pick))))
    }

    fn matches(&mut self, schema: &TableSchema, rows: &Batch) -> Result<Vec<bool>> {
        let mut all = vec![true; rows.len()];
        for predicate in &mut self.predicates {
            let verdicts = predicate.test(schema.definition(), rows)?;
            all.iter_mut().zip(verdicts).for_each(|(all, verdict)| *all &= verdict);
        }
        Ok(all)
    }

    /// The rows that match, under the operations that the subscriber sees.
    fn select(&mut self, changes: Changes) -> Result<Vec<Changes>> {
        let (schema, images) = (changes.schema(), changes.images());
        if self.predicates.is_empty() || changes.rows() == 0 {
            return Ok(vec![changes]);
        }
        let [was, is] = images.map(|image| image.map(|it| self.matches(schema, it)).transpose());
        let (was, is) = (was?, is?);
        let holds = |verdicts: &Option<Vec<bool>>, row| verdicts.as_ref().is_some_and(|it| it[row]);
        let mut parts = Vec::new();
        for wanted in [(true, false), (true, true), (false, true)] {
            let rows =
                (0..changes.rows()).filter(|&row| (holds(&was, row), holds(&is, row)) == wanted);
            let rows = Vec::from_iter(rows.map(|row| row as u32));
            if rows.is_empty() {
                continue;
            }
            let take = |image: Option<&Batch>, is_kept: bool| {
                image.filter(|_| is_kept).map(|image| image.take(&rows)).transpose()
            };
            let (before, after) = (take(images[0], wanted.0)?, take(images[1], wanted.1)?);
            parts.push(match changes.operation() {
                Operation::Update => {
                    Changes::of(schema.clone(), &ChangeBatch::new(RelationId::ANY, before, after))
                }
                _ => changes.with(schema.clone(), [before, after]),
            });
        }
        Ok(parts)
    }
}

impl Filter {
    /// Each selection has the definitions that its names may refer to, and the first that fits counts.
    pub fn new(
        selections: Vec<([Arc<Definition>; 2], Selection)>,
        operations: Option<Vec<Operation>>,
        catalog: &Catalog,
    ) -> Result<Self> {
        let mut relations = HashMap::new();
        for ([then, now], selection) in selections {
            let narrowing = Narrowing::new(&then, &selection, catalog)
                .or_else(|_| Narrowing::new(&now, &selection, catalog))?;
            if relations.insert(now.id, narrowing).is_some() {
                bail!(InvalidArgument, "\"{}\" is filtered under two names", now.name);
            }
        }
        Ok(Self { relations, operations })
    }

    /// A schema as the subscriber sees it.
    pub fn narrow(&mut self, schema: TableSchema) -> TableSchema {
        let narrowing = self.relations.get_mut(&schema.definition().id);
        narrowing.map(|narrowing| narrowing.narrow(&schema).0).unwrap_or(schema)
    }

    /// What the subscriber gets of some changes. With `keeps_deletes`, no condition drops a delete.
    pub fn apply(&mut self, changes: Vec<Changes>, keeps_deletes: bool) -> Result<Vec<Changes>> {
        if self.relations.is_empty() && self.operations.is_none() {
            return Ok(changes);
        }
        let mut kept = Vec::new();
        for changes in changes {
            let Some(narrowing) = self.relations.get_mut(&changes.schema().definition().id) else {
                kept.push(changes);
                continue;
            };
            let is_exempt = keeps_deletes && changes.operation() == Operation::Delete;
            for selected in if is_exempt { vec![changes] } else { narrowing.select(changes)? } {
                kept.push(narrowing.project(&selected)?);
            }
        }
        let is_wanted = |operation| {
            operation == Operation::Snapshot
                || self.operations.iter().all(|it| it.contains(&operation))
        };
        kept.retain(|changes| is_wanted(changes.operation()));
        Ok(kept)
    }
}
