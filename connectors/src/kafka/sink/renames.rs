//! What a sink's relations have been called.
//!
//! A consumer that resumes must name them as they were at its position. Today's names do not do,
//! since one relation may have taken the name of another.

use std::collections::BTreeMap;

use freshetdb::{TableSchema, Version};

use super::stored;
use crate::host::Task;
use crate::kafka::Result;

const PART: &str = "renames";

/// By relation, each name with the version from which it held.
pub struct Renames(BTreeMap<u64, BTreeMap<u64, String>>);

impl Renames {
    pub fn load(task: &Task) -> Result<Self> {
        Ok(Self(stored::load(task, PART)?.unwrap_or_default()))
    }

    /// Begins again, with the relations of a snapshot.
    pub fn reset(&mut self, task: &Task, relations: &[TableSchema]) -> Result<()> {
        let first = |it: &TableSchema| (it.id(), BTreeMap::from([(0, it.name().into())]));
        self.0 = relations.iter().map(first).collect();
        stored::store(task, PART, &self.0)
    }

    /// Call it before the version is acknowledged.
    pub fn note(&mut self, task: &Task, version: Version, relation: &TableSchema) -> Result<()> {
        let names = self.0.entry(relation.id()).or_default();
        if name_at(names, version).is_some_and(|name| name == relation.name()) {
            return Ok(());
        }
        names.insert(version.0, relation.name().into());
        stored::store(task, PART, &self.0)
    }

    pub fn at(&self, version: Version) -> Result<Vec<String>> {
        let names = self.0.values().map(|names| name_at(names, version).cloned());
        let names: Option<Vec<_>> = names.collect();
        names.filter(|it| !it.is_empty()).ok_or_else(|| stored::tampered(PART))
    }
}

fn name_at(names: &BTreeMap<u64, String>, version: Version) -> Option<&String> {
    names.range(..=version.0).next_back().map(|(_, name)| name)
}
