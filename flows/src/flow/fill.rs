//! Filling: a step that starts from no state and takes whole relations.
//!
//! The rows that the view has are subtracted from the result, so a fill writes and shows only the
//! difference. That is all there is to creating, replacing, refreshing and restarting a view.

use std::sync::Arc;

use freshet_storage::data::Batch;
use freshet_storage::store::{Edition, Relation, Scan, Snapshot};
use freshet_storage::{Column, Definition, Pieces, Result};

use super::Flow;
use crate::net::Net;
use crate::sink::{self, Shown};
use crate::weighted::Weighted;

impl Flow {
    /// Builds its state from what it reads at `snapshot`, and makes the view's rows what the query
    /// gives there. It says whether they were anything else.
    ///
    /// Given the view as consumers last knew it, it also returns the difference from that.
    pub fn fill(
        &mut self,
        snapshot: &Snapshot,
        known: Option<&Arc<Relation>>,
    ) -> Result<(Pieces, bool)> {
        self.circuit.start(&mut self.results)?;
        for source in 0..self.circuit.sources.len() {
            let table = snapshot.catalog().require(self.circuit.sources[source].relation)?;
            let columns = self.places(source, &table.definition)?;
            for scanned in Scan::new(snapshot.clone(), table.clone()).read(columns, false) {
                let scanned = scanned?;
                let rows = Weighted::uniform(scanned.columns, scanned.rows, 1);
                self.circuit.push(source, rows, &mut self.results)?;
            }
        }
        self.finish()?;
        for rows in all_rows(&self.view, snapshot, -1) {
            (self.halt)()?;
            self.results.rows.push(rows?)?;
        }

        let mut shown = known.map(|_| Shown::new(&self.store.space));
        let former = known.filter(|known| !known.rows().shares_rows_with(self.view.rows()));
        let in_place = shown.as_mut().filter(|_| former.is_none());
        let changed = self.write(snapshot.version(), false, in_place)?;
        if let Some((former, shown)) = former.zip(shown.as_mut()) {
            self.show_rewrite(former, snapshot, shown)?;
        }
        let pieces = self.conclude(snapshot.version(), shown)?;
        let changed = changed || !pieces.is_empty();
        Ok((pieces, changed))
    }

    /// Shows the change from a view with other columns or another key, whose rows lie apart. Under
    /// other columns no row is the same.
    fn show_rewrite(
        &self,
        former: &Arc<Relation>,
        snapshot: &Snapshot,
        shown: &mut Shown,
    ) -> Result<()> {
        let view = &self.view.definition;
        let mut show = |Weighted { columns, weights }| {
            (self.halt)()?;
            shown.push_copies(view.id, &Batch::from_iter(columns), &weights)
        };
        let mut both = all_rows(former, snapshot, -1).chain(all_rows(&self.view, snapshot, 1));
        let ids = |view: &Definition| Vec::from_iter(view.columns.iter().map(Column::id));
        if ids(&former.definition) != ids(view) {
            return both.try_for_each(|rows| show(rows?));
        }
        let mut net = Net::new(&self.store.space, &Definition { key: None, ..(**view).clone() });
        both.try_for_each(|rows| net.push(rows?))?;
        net.drain(false, |parts| parts.into_iter().try_for_each(&mut show))
    }

    /// Takes back what a step that has failed wrote to a view at the version of `snapshot`. The
    /// version before must still be kept.
    pub fn undo(view: &Arc<Relation>, snapshot: &Snapshot) -> Result<()> {
        let (store, version) = (snapshot.store(), snapshot.version());
        if view.rows().unchanged_since(version) < version {
            return Ok(());
        }
        let before = store.keep(Edition { version: version.previous(), ..snapshot.edition() });
        let mut net = Net::new(&store.space, &view.definition);
        let mut both = all_rows(view, &before, 1).chain(all_rows(view, snapshot, -1));
        both.try_for_each(|rows| net.push(rows?))?;
        net.drain(false, |rows| sink::write(view, version, store.horizon(), rows, None).map(drop))
    }
}

fn all_rows(
    view: &Arc<Relation>,
    snapshot: &Snapshot,
    weight: i64,
) -> impl Iterator<Item = Result<Weighted>> + use<> {
    let columns = (0..view.definition.columns.len()).collect();
    let scan = Scan::new(snapshot.clone(), view.clone()).read(columns, false);
    scan.map(move |scanned| scanned.map(|part| Weighted::uniform(part.columns, part.rows, weight)))
}
