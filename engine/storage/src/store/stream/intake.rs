//! Which of a transaction's rows enter a stream. The Writer decides, against everything applied, so
//! no race lets in a duplicate or a late row, and none is a conflict.

use roaring::RoaringTreemap;

use super::expired;
use crate::store::precondition::check_unaltered;
use crate::store::{Catalog, Relation, Table};
use crate::stream::micros;
use crate::{ChangeBatch, Diverted, Piece, PieceWriter, Pieces, RelationId, Result, Version};

/// The rows that a transaction gives to one stream.
pub struct Offer {
    pub(in crate::store) stream: RelationId,
    /// The rows have the stream's columns as of this version.
    pub(in crate::store) checked: Version,
    /// No two have one key.
    pub(in crate::store) rows: Pieces,
    /// How many it has left out for that.
    pub(in crate::store) duplicates: u64,
}

/// What becomes of an offer's rows, which are numbered through all its batches.
#[derive(Default)]
struct Verdicts {
    duplicates: RoaringTreemap,
    late: RoaringTreemap,
    /// The latest time among the others.
    latest: Option<i64>,
}

impl Offer {
    /// What it adds to a commit at `now`.
    pub(super) fn take_in(self, catalog: &Catalog, now: i64) -> Result<Pieces> {
        let stream = catalog.require(self.stream)?;
        check_unaltered(stream, self.checked)?;
        let (id, watermark) = (self.stream, stream.progress.watermark(Table::LATEST));
        let verdicts = self.judge(stream, watermark, now)?;
        let diverted = Diverted {
            late: verdicts.late.len(),
            duplicates: verdicts.duplicates.len() + self.duplicates,
        };
        let mut pieces = match verdicts.late.is_empty() && verdicts.duplicates.is_empty() {
            true => self.rows,
            false => self.split(stream, &verdicts, catalog)?,
        };
        if diverted != Diverted::default() {
            pieces.push(Piece::Diverted(id, diverted));
        }
        let timed = verdicts.latest.zip(stream.definition.event_time());
        let reached = timed.map(|(latest, time)| latest.saturating_sub(micros(time.delay)));
        if let Some(time) = reached.filter(|_| reached > watermark) {
            pieces.push(Piece::Watermark(id, time));
        }
        Ok(pieces)
    }

    /// A row that is sent again is a duplicate, even if it would be late by now.
    fn judge(&self, stream: &Relation, watermark: Option<i64>, now: i64) -> Result<Verdicts> {
        let (table, mut verdicts, mut first) = (stream.rows(), Verdicts::default(), 0);
        // The keys of the rows that expire in this commit are free.
        let kept_from = expired(stream, now).unwrap_or_default();
        for batch in self.rows.batches(|_| true) {
            let batch = batch?;
            let rows = batch.after.as_ref().expect("a stream is only appended to");
            let holders = table.find_all(&table.keys(rows), Table::LATEST)?;
            let is_taken = |row| holders.get(row).is_some_and(|&slot| slot >= Some(kept_from));
            let times = stream.definition.event_times(rows);
            for row in 0..holders.len().max(times.len()) {
                let time = times.get(row).copied();
                if is_taken(row) {
                    verdicts.duplicates.insert(first + row as u64);
                } else if time < watermark {
                    verdicts.late.insert(first + row as u64);
                } else {
                    verdicts.latest = verdicts.latest.max(time);
                }
            }
            first += rows.len() as u64;
        }
        Ok(verdicts)
    }

    /// The rows for the stream, and then those for its late rows.
    fn split(&self, stream: &Relation, verdicts: &Verdicts, catalog: &Catalog) -> Result<Pieces> {
        let [mut timely, mut late] = [(); 2].map(|()| PieceWriter::new(stream.rows().space()));
        let (mut first, late_id) = (0, stream.definition.event_time().map(|time| time.late));
        for batch in self.rows.batches(|_| true) {
            let batch = batch?;
            let rows = batch.after.as_ref().expect("a stream is only appended to");
            let is_in = |set: &RoaringTreemap, row: u32| set.contains(first + u64::from(row));
            let (behind, ahead): (Vec<_>, Vec<_>) = (0..rows.len() as u32)
                .filter(|&row| !is_in(&verdicts.duplicates, row))
                .partition(|&row| is_in(&verdicts.late, row));
            if !ahead.is_empty() {
                timely.push(ChangeBatch::new(self.stream, None, Some(rows.take(&ahead)?)))?;
            }
            if let Some(id) = late_id.filter(|_| !behind.is_empty()) {
                catalog.require(id)?;
                late.push(ChangeBatch::new(id, None, Some(rows.take(&behind)?)))?;
            }
            first += rows.len() as u64;
        }
        let mut pieces = timely.finish()?;
        pieces.append(late.finish()?);
        Ok(pieces)
    }
}
