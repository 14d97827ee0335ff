//! Turns the log's messages into one Freshet transaction, and commits that with its place.

mod definitions;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use freshetdb::{Isolation, Transaction};

use super::evolution::evolve;
use super::layout::BATCH_BYTES;
use super::lsn::Lsn;
use super::mirror::{self, Mirror};
use super::pending::Pending;
use super::pgoutput::{Message, Shape};
use super::session::{malformed, unless_locked};
use super::{Result, Source, catalog, json, part, stored, tampered};
use crate::client::Client;

/// Dropping it takes back all that it has done since its last commit.
pub struct Applier<'a> {
    source: &'a Source<'a>,
    position: Option<Lsn>,
    mirrors: Vec<Mirror>,
    have_mirrors_changed: bool,
    transaction: Option<(Transaction, Instant)>,
    /// By oid: what the log last said of each table, and the changes of those whose mirrors are known
    /// to have that shape. The changes of a table with `None` are passed over.
    shapes: HashMap<u32, Shape>,
    pending: BTreeMap<u32, Option<Pending>>,
    pending_bytes: usize,
    /// The tables that need a copy, each with the first reason.
    stale: BTreeMap<u32, &'static str>,
    /// The tables that have been looked up since the last survey began, which so has older news.
    looked_up: BTreeSet<u32>,
}

impl<'a> Applier<'a> {
    pub fn resume(source: &'a Source<'a>) -> Result<Self> {
        let position = source.task.positions()?.remove(part::LSN);
        let position = position.map(|text| Lsn::parse(&text).ok_or_else(|| tampered(part::LSN)));
        let mut mirrors: Vec<Mirror> = stored(source.task, part::MIRRORS)?.unwrap_or_default();
        for mirror in &mut mirrors {
            mirror.is_followed &= position.is_some();
        }
        Ok(Self {
            source,
            position: position.transpose()?,
            mirrors,
            have_mirrors_changed: false,
            transaction: None,
            shapes: HashMap::new(),
            pending: BTreeMap::new(),
            pending_bytes: 0,
            stale: BTreeMap::new(),
            looked_up: BTreeSet::new(),
        })
    }

    /// The place that is stored.
    pub fn position(&self) -> Option<Lsn> {
        self.position
    }

    pub fn mirrors(&self) -> &[Mirror] {
        &self.mirrors
    }

    /// When the transaction that is open began.
    pub fn began(&self) -> Option<Instant> {
        self.transaction.as_ref().map(|&(_, began)| began)
    }

    /// Whether changes have been passed over, so that it must not commit before [`Applier::align`].
    pub fn needs_snapshot(&self) -> bool {
        !self.stale.is_empty()
    }

    pub fn apply(&mut self, message: Message, catalog: &mut Client) -> Result<()> {
        match message {
            Message::Shape(oid, shape) => {
                self.unbind(oid)?;
                self.shapes.insert(oid, shape);
            }
            Message::Change(oid, change) => {
                self.bind(oid, catalog)?;
                let (transaction, _) = self.transaction.as_mut().expect("binding begins it");
                if let Some(Some(pending)) = self.pending.get_mut(&oid) {
                    self.pending_bytes += pending.add(transaction, &change)?;
                }
                if self.pending_bytes >= BATCH_BYTES {
                    self.write()?;
                }
            }
            Message::Truncate(oids) => {
                for oid in oids {
                    self.bind(oid, catalog)?;
                    let is_bound = self.pending[&oid].is_some();
                    if let Some(place) = self.place_of(oid).filter(|_| is_bound) {
                        let (transaction, _) =
                            self.transaction.as_mut().expect("binding begins it");
                        self.mirrors[place].truncate(transaction)?;
                        let layout = self.mirrors[place].layout(self.source)?;
                        self.pending.insert(oid, Some(Pending::new(layout)));
                    }
                }
            }
            Message::Begin(_) | Message::Commit(_) | Message::Other => {}
        }
        Ok(())
    }

    /// Hands the waiting changes to the transaction.
    pub fn write(&mut self) -> Result<()> {
        let Some((transaction, _)) = &mut self.transaction else { return Ok(()) };
        for (&oid, slot) in &mut self.pending {
            let Some(pending) = slot else { continue };
            pending.write(transaction)?;
            if let Some(reason) = pending.divergence() {
                self.stale.entry(oid).or_insert(reason);
                *slot = None;
            }
        }
        self.pending_bytes = 0;
        Ok(())
    }

    /// Commits, with the place that the mirrors are at, unless they turn out to need a snapshot.
    pub fn commit(&mut self, position: Lsn) -> Result<()> {
        self.transaction()?;
        self.write()?;
        if self.needs_snapshot() {
            return Ok(());
        }
        let (task, (mut transaction, _)) =
            (self.source.task, self.transaction.take().expect("it has begun"));
        if self.position.replace(position) != Some(position) {
            task.store_position(&mut transaction, part::LSN, Some(&position.to_string()))?;
        }
        if std::mem::take(&mut self.have_mirrors_changed) {
            task.store_position(&mut transaction, part::MIRRORS, Some(&json(&self.mirrors)))?;
        }
        task.commit(transaction).map(drop)
    }

    /// Begins one if need be, and then forgets any mirror that a user has dropped or renamed. At this
    /// level of isolation, one that goes later fails the commit.
    pub fn transaction(&mut self) -> Result<&mut Transaction> {
        if self.transaction.is_none() {
            let mut transaction = self.source.task.database().begin_with(Isolation::Snapshot)?;
            let marked = mirror::marked(self.source, &mut transaction)?;
            for lost in self.mirrors.extract_if(.., |mirror| !marked.contains(&mirror.target)) {
                self.have_mirrors_changed = true;
                if lost.is_followed {
                    self.stale.insert(lost.table.oid, "its mirror was dropped or renamed");
                    self.pending.remove(&lost.table.oid);
                }
            }
            self.transaction = Some((transaction, Instant::now()));
        }
        Ok(&mut self.transaction.as_mut().expect("it has begun").0)
    }

    fn place_of(&self, oid: u32) -> Option<usize> {
        self.mirrors.iter().position(|mirror| mirror.is_followed && mirror.table.oid == oid)
    }

    /// Gives a table's mirror the shape that its next rows have.
    fn bind(&mut self, oid: u32, catalog: &mut Client) -> Result<()> {
        self.transaction()?;
        if self.pending.contains_key(&oid) {
            return Ok(());
        }
        let shape = self.shapes.remove(&oid).ok_or_else(malformed)?;
        self.looked_up.insert(oid);
        let (source, place) = (self.source, self.place_of(oid));
        let old = place.map(|place| &self.mirrors[place].table);
        let fits = old.is_some_and(|old| evolve(old, &shape, old).as_ref() == Some(old));
        let look_up = |catalog: &mut Client| Ok(catalog::tables(source, catalog, Some(oid))?.pop());
        // Rows that fit need not wait. A later survey finds any DDL that their shape does not show.
        let now = if fits { unless_locked(catalog, look_up)?.flatten() } else { look_up(catalog)? };
        match (now, place) {
            (Some(now), _) => self.adapt(&shape, &now)?,
            // It has left the publication since. Its last changes are taken while they fit.
            (None, Some(place)) if !fits => self.abandon(place)?,
            (None, _) => {}
        }
        self.shapes.insert(oid, shape);
        let place = self.place_of(oid).filter(|_| !self.stale.contains_key(&oid));
        let layout = place.map(|place| self.mirrors[place].layout(self.source)).transpose()?;
        self.pending.insert(oid, layout.map(Pending::new));
        Ok(())
    }

    fn unbind(&mut self, oid: u32) -> Result<()> {
        if self.pending.contains_key(&oid) {
            self.write()?;
            self.pending.remove(&oid);
        }
        Ok(())
    }
}
