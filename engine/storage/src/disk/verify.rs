//! Reads every byte that a manifest refers to, and lists all the damage.

use super::{FileName, Folder, LogEntry, LogId, LogReader, Manifest, RelationEntry};
use crate::store::{Relation, Undo};
use crate::{Error, RelationId, SegmentSettings, Space};

/// What is wrong with one file.
pub struct Damage {
    /// The table or view that the file belongs to, if it has only one.
    pub relation: Option<RelationId>,
    /// Names the file, and that relation.
    pub error: Error,
}

impl Manifest {
    /// The first damage in each of its files. It reads them through a cache of its own, in
    /// `memory_limit` bytes, so it neither trusts nor disturbs that of an open database.
    pub fn verify(&self, folder: &Folder, memory_limit: usize) -> Vec<Damage> {
        let space = Space::new(folder.unclaimed(), memory_limit, SegmentSettings::default());
        let mut found = Vec::new();
        for entry in self.entries() {
            let RelationEntry { definition, state, log, .. } = entry;
            let state = state.iter().flat_map(|state| &state.files);
            let errors = (Relation::open(&space, entry).verify().into_iter())
                .chain(state.filter_map(|file| folder.verify(FileName::State(file.0)).err()))
                .chain(verify_log(folder, LogId::View(definition.id), log));
            let kind = if definition.view.is_some() { "view" } else { "table" };
            found.extend(errors.map(|error| Damage {
                relation: Some(definition.id),
                error: error.within(format_args!("{kind} \"{}\"", definition.name)),
            }));
        }
        let timeline = self.files().filter(|name| matches!(name, FileName::Timeline(_)));
        let shared = timeline.filter_map(|name| folder.verify(name).err()).chain(verify_log(
            folder,
            LogId::Wal,
            &self.wal,
        ));
        let dropped =
            self.dropped.iter().flat_map(|it| verify_log(folder, LogId::View(it.id), &it.log));
        let undos =
            self.undos().filter_map(|it| Undo::open(&space, &it.definition, it.rows.as_ref()?));
        let shared = shared.chain(dropped).chain(undos.flat_map(|undo| undo.verify()));
        found.extend(shared.map(|error| Damage { relation: None, error }));
        found
    }
}

fn verify_log(folder: &Folder, id: LogId, log: &LogEntry) -> impl Iterator<Item = Error> {
    log.files.iter().filter_map(move |kept| LogReader::verify(folder, id, kept.file).err())
}
