//! A sequence of pieces that can be read again and again, and that may be larger than memory.
//!
//! Rows past a writer's share of memory are staged in a spill file, or left in the log if they come
//! from there. Other pieces are small, and are always held, so DDL and cursors are found without
//! reading a file.

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, OnceLock};

use smallvec::SmallVec;

use crate::data::{MAX_BATCH_BYTES, MAX_BATCH_ROWS};
use crate::disk::{Spill, SpillReader, SpillWriter, record};
use crate::{CatalogChange, ChangeBatch, Changes, Piece, RelationId, Reservation, Result, Space};

/// Up to this much is held however little room there is, so small commits never wait on a file.
const ALWAYS_HELD_BYTES: usize = 64 << 10;

/// The pieces of a write set, a commit or a result.
#[derive(Default)]
pub struct Pieces {
    parts: SmallVec<[Part; 1]>,
    relations: SmallVec<[RelationId; 4]>,
    count: usize,
    rows: u64,
    held_bytes: usize,
    staged_bytes: usize,
    rooms: Vec<Reservation>,
    /// For each part of a commit, what its subscribers get.
    shown: OnceLock<Box<[OnceLock<Changes>]>>,
}

enum Part {
    Held(Piece),
    /// Rows of one relation.
    Staged(RelationId, Spill),
    /// One piece of rows, and how to read it again.
    Logged(RelationId, Box<dyn Fn() -> Result<Option<Piece>> + Send + Sync>),
}

/// A place in some [`Pieces`].
#[derive(Default)]
pub struct PieceCursor {
    part: usize,
    file: Option<SpillReader>,
}

/// Builds [`Pieces`] within a share of memory.
pub struct PieceWriter {
    space: Arc<Space>,
    pieces: Pieces,
    room: Option<Reservation>,
    file: Option<(RelationId, SpillWriter)>,
}

impl Pieces {
    /// How many there are.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there is none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// How many rows they delete, update or insert.
    #[inline]
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The relations whose rows they change.
    #[inline]
    pub fn relations(&self) -> &[RelationId] {
        &self.relations
    }

    /// Roughly the memory that they hold.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.parts.len() * size_of::<Part>() + self.held_bytes
    }

    /// Roughly the memory that they would hold if none were staged.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.held_bytes() + self.staged_bytes
    }

    /// Those that are not rows.
    pub fn others(&self) -> impl Iterator<Item = &Piece> {
        self.parts.iter().filter_map(|part| match part {
            Part::Held(Piece::Rows(_)) | Part::Staged(..) | Part::Logged(..) => None,
            Part::Held(piece) => Some(piece),
        })
    }

    /// Those that are DDL.
    pub fn ddl(&self) -> impl Iterator<Item = &CatalogChange> {
        self.others().filter_map(|piece| match piece {
            Piece::Catalog(change) => Some(change),
            _ => None,
        })
    }

    /// Each in turn.
    pub fn iter(&self) -> impl Iterator<Item = Result<Cow<'_, Piece>>> {
        let mut cursor = PieceCursor::default();
        std::iter::from_fn(move || cursor.next(self, |_| true).transpose())
    }

    /// The rows of the relations that are `wanted`. Those of others are not read.
    pub fn batches(
        &self,
        wanted: impl Fn(RelationId) -> bool,
    ) -> impl Iterator<Item = Result<Cow<'_, ChangeBatch>>> {
        let mut cursor = PieceCursor::default();
        let pieces = std::iter::from_fn(move || cursor.next(self, &wanted).transpose());
        pieces.filter_map(|piece| match piece {
            Ok(Cow::Borrowed(Piece::Rows(batch))) => Some(Ok(Cow::Borrowed(batch))),
            Ok(Cow::Owned(Piece::Rows(batch))) => Some(Ok(Cow::Owned(batch))),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        })
    }

    /// Whether they have nothing for subscribers but rows, which are in memory and fit in one batch.
    pub fn are_plain(&self) -> bool {
        let is_event = |it: &Piece| it.relation().is_some() || matches!(it, Piece::Catalog(_));
        self.staged_bytes == 0
            && self.rows <= MAX_BATCH_ROWS as u64
            && self.held_bytes <= MAX_BATCH_BYTES
            && !self.others().any(is_event)
    }

    /// The rows of plain pieces, each with a place where subscribers share what they make of them.
    pub fn shown(&self) -> impl Iterator<Item = (&ChangeBatch, &OnceLock<Changes>)> {
        let shown = self.shown.get_or_init(|| self.parts.iter().map(|_| OnceLock::new()).collect());
        self.parts.iter().zip(shown).filter_map(|(part, shown)| match part {
            Part::Held(Piece::Rows(batch)) => Some((batch, shown)),
            _ => None,
        })
    }

    /// Roughly the most that subscribers leave in those places, which for a few rows is more than the rows.
    pub fn shown_bytes(&self) -> usize {
        let bytes = |part: &Part| match part {
            Part::Held(Piece::Rows(batch)) => Changes::overhead(batch),
            _ => 0,
        };
        self.parts.iter().map(bytes).sum()
    }

    /// Adds a piece, and holds it in memory.
    #[inline]
    pub fn push(&mut self, piece: Piece) {
        self.count += 1;
        if let Piece::Rows(batch) = &piece {
            self.note(batch.relation, batch.rows() as u64);
            self.held_bytes += batch.bytes();
        }
        self.parts.push(Part::Held(piece));
    }

    /// Adds those of `other`, wherever they are.
    pub fn append(&mut self, mut other: Self) {
        if self.is_empty() {
            return *self = other;
        }
        other.relations.iter().for_each(|&relation| self.note(relation, 0));
        self.parts.append(&mut other.parts);
        self.rooms.append(&mut other.rooms);
        self.count += other.count;
        self.rows += other.rows;
        self.held_bytes += other.held_bytes;
        self.staged_bytes += other.staged_bytes;
    }

    fn note(&mut self, relation: RelationId, rows: u64) {
        self.rows += rows;
        if !self.relations.contains(&relation) {
            self.relations.push(relation);
        }
    }
}

impl FromIterator<Piece> for Pieces {
    fn from_iter<I: IntoIterator<Item = Piece>>(pieces: I) -> Self {
        let mut all = Self::default();
        pieces.into_iter().for_each(|piece| all.push(piece));
        all
    }
}

impl fmt::Debug for Pieces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} pieces of {} rows", self.count, self.rows)
    }
}

impl PieceCursor {
    /// The next piece, passing over those of relations that are not `wanted`.
    pub fn next<'a>(
        &mut self,
        pieces: &'a Pieces,
        wanted: impl Fn(RelationId) -> bool,
    ) -> Result<Option<Cow<'a, Piece>>> {
        while let Some(part) = pieces.parts.get(self.part) {
            match part {
                Part::Held(piece) if piece.relation().is_none_or(&wanted) => {
                    self.part += 1;
                    return Ok(Some(Cow::Borrowed(piece)));
                }
                Part::Staged(relation, spill) if wanted(*relation) => {
                    let mut file = self.file.take().map_or_else(|| spill.read(), Ok)?;
                    if let Some(block) = file.next() {
                        self.file = Some(file);
                        let batch = record::decode(*relation, &block?)?;
                        return Ok(Some(Cow::Owned(Piece::Rows(batch))));
                    }
                }
                Part::Logged(relation, read) if wanted(*relation) => {
                    self.part += 1;
                    return Ok(read()?.map(Cow::Owned));
                }
                _ => {}
            }
            self.part += 1;
        }
        Ok(None)
    }
}

impl PieceWriter {
    /// A writer with no piece.
    pub fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), pieces: Pieces::default(), room: None, file: None }
    }

    /// Adds rows, in memory if there is room and in a file if not.
    pub fn push(&mut self, batch: ChangeBatch) -> Result<()> {
        if self.find_room(&batch) {
            self.pieces.push(Piece::Rows(batch));
            return Ok(());
        }
        if self.file.as_ref().is_some_and(|(relation, _)| *relation != batch.relation) {
            self.end_file()?;
        }
        let (_, file) = match &mut self.file {
            Some(open) => open,
            none => none.insert((batch.relation, SpillWriter::create(&self.space.folder)?)),
        };
        file.append(&record::encode(&batch)?)?;
        self.note_staged(&batch);
        Ok(())
    }

    /// Adds rows that `read` can get again from a log. It writes no file, so a database on a full
    /// disk can replay a commit of any size.
    pub fn push_logged(
        &mut self,
        batch: ChangeBatch,
        read: impl Fn() -> Result<Option<Piece>> + Send + Sync + 'static,
    ) -> Result<()> {
        if self.find_room(&batch) {
            self.pieces.push(Piece::Rows(batch));
            return Ok(());
        }
        self.end_file()?;
        self.pieces.parts.push(Part::Logged(batch.relation, Box::new(read)));
        self.note_staged(&batch);
        Ok(())
    }

    /// All that it was given.
    pub fn finish(mut self) -> Result<Pieces> {
        self.end_file()?;
        self.pieces.rooms.extend(self.room);
        Ok(self.pieces)
    }

    /// Whether it may hold these rows too.
    fn find_room(&mut self, batch: &ChangeBatch) -> bool {
        let (held, memory) = (self.pieces.held_bytes + batch.bytes(), &self.space.memory);
        self.pieces.staged_bytes == 0
            && (held <= ALWAYS_HELD_BYTES
                || held <= memory.buffer_share()
                    && self.room.get_or_insert_with(|| memory.work()).try_resize(held))
    }

    fn note_staged(&mut self, batch: &ChangeBatch) {
        self.pieces.note(batch.relation, batch.rows() as u64);
        self.pieces.count += 1;
        self.pieces.staged_bytes += batch.bytes();
    }

    fn end_file(&mut self) -> Result<()> {
        if let Some((relation, file)) = self.file.take() {
            self.pieces.parts.push(Part::Staged(relation, file.finish()?));
        }
        Ok(())
    }
}
