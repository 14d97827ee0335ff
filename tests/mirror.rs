//! A consumer's copy of some relations, which checks each change against what it holds.

use std::collections::BTreeMap;

use freshetdb::{Change, ChangeSet, Operation, Row, Subscription, TableSchema, Version};

#[derive(Clone, Default)]
pub struct Mirror {
    relations: BTreeMap<u64, Relation>,
    pub version: Version,
}

/// The text of each value.
type Line = Vec<String>;

#[derive(Clone)]
struct Relation {
    schema: TableSchema,
    /// The rows of each key. With no key, that is the whole row.
    rows: BTreeMap<Line, Vec<Line>>,
    fails: bool,
}

fn line(row: &Row) -> Line {
    row.values().iter().map(ToString::to_string).collect()
}

impl Relation {
    fn new(schema: &TableSchema) -> Self {
        Self { schema: schema.clone(), rows: BTreeMap::new(), fails: false }
    }

    fn key(&self, row: &Line) -> Line {
        let of = |key: &[usize]| key.iter().map(|&place| row[place].clone()).collect();
        self.schema.key().map_or_else(|| row.clone(), of)
    }

    fn put(&mut self, row: Line) -> usize {
        let rows = self.rows.entry(self.key(&row)).or_default();
        rows.push(row);
        rows.len()
    }

    fn take(&mut self, row: &Line) -> Option<Line> {
        let rows = self.rows.get_mut(&self.key(row))?;
        Some(rows.swap_remove(rows.iter().position(|it| it == row)?))
    }

    fn alter(&mut self, schema: &TableSchema) {
        let former = std::mem::replace(&mut self.schema, schema.clone());
        for row in std::mem::take(&mut self.rows).into_values().flatten() {
            let values = schema.columns().iter().map(|column| match former.place_of(column) {
                Some(place) => row[place].clone(),
                None => column.initial_value().to_string(),
            });
            let copies = self.put(values.collect());
            let is_rekeyed = former.is_view() && former.columns() == schema.columns();
            assert!(copies == 1 || !is_rekeyed || schema.key().is_none(), "the new key repeats");
        }
    }

    /// A compacted change is applied by key, whatever the copy holds.
    fn apply(&mut self, change: &Change, is_compacted: bool) {
        let expected = change.former_schema().unwrap_or(change.schema());
        if change.operation() != Operation::Drop {
            assert_eq!(format!("{:?}", self.schema), format!("{expected:?}"), "at {change:?}");
        }
        match change.operation() {
            Operation::Alter => self.alter(change.schema()),
            Operation::Truncate => self.rows.clear(),
            Operation::Failed => self.fails = true,
            Operation::Recovered => {
                assert!(self.fails || is_compacted, "only a view that failed recovers");
                self.fails = false;
            }
            _ => {}
        }
        match change.before().map(line) {
            Some(row) if is_compacted => _ = self.rows.remove(&self.key(&row)),
            Some(row) => assert!(self.take(&row).is_some(), "{change:?} has no row"),
            None => {}
        }
        if let Some(row) = change.after().map(line) {
            let copies = self.put(row);
            assert!(copies == 1 || self.schema.key().is_none(), "{change:?} repeats a key");
        }
    }
}

impl Mirror {
    pub fn apply(&mut self, set: &ChangeSet) {
        if set.begins_snapshot() {
            *self = Self::default();
        } else {
            assert!(set.version() > self.version, "{} came after {}", set.version(), self.version);
        }
        for change in set.changes() {
            let (id, first) = (change.schema().id(), change.former_schema());
            let is_known = self.relations.contains_key(&id);
            assert!(!is_known || change.operation() != Operation::Create, "{change:?} again");
            let new = || Relation::new(first.unwrap_or(change.schema()));
            let relation = self.relations.entry(id).or_insert_with(new);
            relation.apply(&change, set.compacted_after().is_some());
            if change.operation() == Operation::Drop {
                self.relations.remove(&id);
            }
        }
        self.version = set.position().map_or(self.version, |position| position.version());
    }

    /// Applies what has been committed, and returns the last of it.
    pub fn catch_up(&mut self, subscription: &mut Subscription) -> Option<ChangeSet> {
        subscription.catch_up().map(Result::unwrap).inspect(|set| self.apply(set)).last()
    }

    fn named(&self, name: &str) -> impl Iterator<Item = &Relation> {
        self.relations.values().filter(move |relation| relation.schema.name() == name)
    }

    /// The names of the relations that it has heard of, and that have not been dropped.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.relations.values().map(|relation| relation.schema.name())
    }

    /// A relation's rows, as [`crate::lines`] gives them.
    pub fn lines(&self, relation: &str) -> Vec<String> {
        let rows = self.named(relation).flat_map(|relation| relation.rows.values().flatten());
        let mut lines = Vec::from_iter(rows.map(|row| format!("({})", row.join(", "))));
        lines.sort();
        lines
    }

    pub fn count(&self, relation: &str) -> usize {
        self.named(relation).flat_map(|relation| relation.rows.values()).map(Vec::len).sum()
    }

    pub fn fails(&self, view: &str) -> bool {
        self.named(view).any(|view| view.fails)
    }
}
