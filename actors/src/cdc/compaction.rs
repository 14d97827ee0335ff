//! The compacted log of a consumer that has opted in, and has fallen past retention.
//!
//! Each relation has an [`Undo`], whose size follows the keys that were touched, and not how often.
//! Where that cannot serve, the relation is given *whole*: as a truncate and all its rows. That is
//! so with no key, after a truncate or a change of columns, and where the log is gone. So such a
//! consumer never loses its position.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use freshet_storage::disk::{CompactedEntry, UndoEntry};
use freshet_storage::store::{Relation, Undo};
use freshet_storage::{Definition, ErrorKind, Piece, Pieces, RelationId, Result, Space, Version};
use parking_lot::Mutex;

use super::merge::readers;
use super::reader::FeedReader;
use super::roster::Subject;
use crate::shared::Shared;

pub(super) struct Compacted {
    /// It stands for the commits after this version.
    from: Version,
    /// It was last saved up to here, and had this many bytes.
    saved: AtomicU64,
    bytes: AtomicU64,
    range: Mutex<Range>,
}

struct Range {
    through: Version,
    relations: BTreeMap<RelationId, Member>,
}

struct Member {
    definition: Arc<Definition>,
    /// It has none until a row changes.
    undo: Option<Undo>,
    is_whole: bool,
    /// Whether a view failed at the start, if it has failed or recovered since.
    was_failing: Option<bool>,
}

/// What a consumer needs of one relation.
pub(super) struct Net {
    /// Its net changes, or `None` if it must be given whole.
    pub rows: Option<Pieces>,
    /// Whether the consumer may have a wrong idea of whether the view fails.
    pub tells_health: bool,
}

impl Net {
    pub const WHOLE: Self = Self { rows: None, tells_health: true };
}

impl Member {
    fn give_up(&mut self) {
        (self.undo, self.is_whole) = (None, true);
    }

    fn take(&mut self, piece: Piece, space: &Arc<Space>, through: Version) -> Result<()> {
        match piece {
            Piece::Health(_, failure) => _ = self.was_failing.get_or_insert(failure.is_none()),
            Piece::Rows(_) if self.is_whole => {}
            Piece::Rows(batch) => {
                let new = || Undo::open(space, &self.definition, &Default::default());
                self.undo = self.undo.take().or_else(new);
                self.is_whole = self.undo.is_none();
                self.undo.iter().try_for_each(|undo| undo.take(&batch, through))?;
            }
            _ => self.give_up(),
        }
        Ok(())
    }
}

impl Compacted {
    /// One that stands for no commit yet.
    pub fn new(from: Version) -> Self {
        let range = Range { through: from, relations: BTreeMap::new() }.into();
        Self { from, saved: from.0.into(), bytes: 0.into(), range }
    }

    pub fn open(space: &Arc<Space>, entry: &CompactedEntry) -> Self {
        let member = |UndoEntry { definition, rows, is_whole, was_failing }: &UndoEntry| {
            let undo = rows.as_ref().and_then(|rows| Undo::open(space, definition, rows));
            let (definition, is_whole, was_failing) = (definition.clone(), *is_whole, *was_failing);
            (definition.id, Member { definition, undo, is_whole, was_failing })
        };
        let (through, relations) = (entry.through, entry.relations.iter().map(member).collect());
        let (saved, bytes) = (through.0.into(), size(&entry.relations).into());
        Self { from: entry.from, saved, bytes, range: Range { through, relations }.into() }
    }

    pub fn saved(&self) -> Version {
        Version(self.saved.load(Ordering::SeqCst))
    }

    /// Whether it has never been saved.
    pub fn is_new(&self) -> bool {
        self.saved() == self.from
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// Takes in the commits up to `through`, which must be durable and in the feeds.
    pub fn extend(&self, shared: &Shared, subjects: &[Subject], through: Version) {
        let range = &mut *self.range.lock();
        if through <= range.through {
            return;
        }
        let after = std::mem::replace(&mut range.through, through);
        let (mut former, relations) = (std::mem::take(&mut range.relations), &mut range.relations);
        for subject in subjects {
            let Ok(Some(now)) = subject.life.existing_at(through) else { continue };
            let is_covered = after == self.from || subject.life.created() > Some(after);
            let new = || Member {
                definition: now.clone(),
                undo: None,
                is_whole: !is_covered,
                was_failing: None,
            };
            let mut member = former.remove(&subject.id).unwrap_or_else(new);
            // What a view misses while it is stopped may come under any version, after a crash.
            // And the log of one that waits to begin has none of it yet.
            let was_stopped = subject.view.iter().any(|(view, _)| {
                view.flow.outage(through).is_some() || view.frontier.get() == Version(0)
            });
            if was_stopped || !keeps_shape(subject, &member.definition, after) {
                member.give_up();
            }
            relations.insert(subject.id, member);
        }
        let present = subjects.iter().filter(|subject| relations.contains_key(&subject.id));
        for mut reader in readers(&shared.feeds.wal, &Vec::from_iter(present.cloned()), after) {
            if let Err(cause) = read(&mut reader, relations, &shared.store.space, through) {
                if cause.kind() != ErrorKind::PositionLost {
                    tracing::warn!(database = shared.settings.name, %cause, "a log cannot be compacted");
                }
                let affected = relations.iter_mut().filter(|(id, _)| reader.relations.contains(id));
                affected.for_each(|(_, member)| member.give_up());
            }
        }
    }

    /// Moves it to files. Its largest relations are given up until it takes `most` bytes or fewer.
    pub fn save(&self, most: u64) -> CompactedEntry {
        let Range { through, relations: members } = &mut *self.range.lock();
        let entry = |member: &mut Member| {
            let rows = member.undo.as_ref().map(|undo| undo.save(*through)).transpose();
            let rows = rows.inspect_err(|_| member.give_up()).unwrap_or_default();
            let Member { definition, is_whole, was_failing, .. } = member;
            UndoEntry {
                definition: definition.clone(),
                rows,
                is_whole: *is_whole,
                was_failing: *was_failing,
            }
        };
        let mut relations = Vec::from_iter(members.values_mut().map(entry));
        while size(&relations) > most
            && let Some(largest) =
                relations.iter_mut().max_by_key(|it| size(std::slice::from_ref(*it)))
        {
            (largest.rows, largest.is_whole) = (None, true);
            members.entry(largest.definition.id).and_modify(Member::give_up);
        }
        self.bytes.store(size(&relations), Ordering::Relaxed);
        self.saved.store(through.0, Ordering::SeqCst);
        CompactedEntry { from: self.from, through: *through, relations }
    }

    /// Whether a copy at `version` is just as the range found it, and not one from within it.
    pub fn starts_at(&self, version: Version) -> bool {
        self.from == version
    }

    /// What takes a copy at `after` to a relation at `version`, which the range must have reached.
    pub fn net(
        &self,
        relation: &Relation,
        after: Version,
        version: Version,
        within: bool,
    ) -> Result<Net> {
        let range = self.range.lock();
        let fits = |member: &&Member| {
            self.from <= after
                && !member.is_whole
                && has_shape(&relation.definition, &member.definition)
        };
        let Some(member) = range.relations.get(&relation.definition.id).filter(fits) else {
            return Ok(Net::WHOLE);
        };
        let rows =
            member.undo.as_ref().map(|undo| undo.net(relation, version, within)).transpose()?;
        let is_failing = relation.progress.failure(version).is_some();
        let tells_health = member.was_failing.is_some_and(|was| was || is_failing || within);
        Ok(Net { rows: Some(rows.unwrap_or_default()), tells_health })
    }
}

fn size(relations: &[UndoEntry]) -> u64 {
    relations.iter().flat_map(|undo| &undo.rows).map(|rows| rows.bytes()).sum()
}

fn has_shape(one: &Definition, other: &Definition) -> bool {
    one.has_columns_of(other) && one.key == other.key
}

/// Whether a relation has had the columns and key of `shape` all the time from `after` on.
fn keeps_shape(subject: &Subject, shape: &Definition, after: Version) -> bool {
    let later = subject.life.revisions().into_iter().filter(|(since, _)| since.version > after);
    subject.life.existing_at(after).is_ok_and(|first| {
        first.into_iter().chain(later.map(|(_, it)| it)).all(|it| has_shape(&it, shape))
    })
}

fn read(
    reader: &mut FeedReader,
    members: &mut BTreeMap<RelationId, Member>,
    space: &Arc<Space>,
    through: Version,
) -> Result<()> {
    while let Some((_, piece)) = reader.next(through)? {
        if let Some(member) = piece.relation().and_then(|id| members.get_mut(&id)) {
            member.take(piece, space, through)?;
        }
    }
    Ok(())
}
