//! Checking a database that nobody has open: its files, its indexes and its views.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use freshet_actors::{Access, Inspection, Origin, block_on};
use freshet_storage::data::{Key, Zeros};
use freshet_storage::disk::CutTail;
use freshet_storage::store::{Draft, Snapshot};
use freshet_storage::{Definition, Error, ErrorKind, RelationId, Result, bail, error};

use super::{Core, seat};
use crate::location::Location;
use crate::statement::Wanted;
use crate::work::Work;
use crate::{Arguments, Sql};
use crate::{Database, Options};

/// What [`Database::check`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many tables the database has.
    pub tables: usize,
    /// How many views were found to equal their queries.
    pub views: usize,
    /// How many others are defined by their history. Their files were verified, and no query can say
    /// what their rows should be.
    pub history_views: usize,
    /// Each file that is damaged or cannot be read, and each view that differs from its query.
    pub damage: Vec<Error>,
    /// Each view that could not be compared with its query, and why.
    pub unchecked: Vec<Error>,
    /// What a crash has left at the end of the log. It is no damage, and the next open cuts it.
    pub tail: Option<CutTail>,
}

impl CheckReport {
    /// Whether everything was checked, and nothing is damaged.
    pub fn is_sound(&self) -> bool {
        self.damage.is_empty() && self.unchecked.is_empty()
    }
}

impl Database {
    /// Verifies every file and index of the database in a folder, and compares every view with its
    /// query. It goes on past damage, and changes nothing. Nobody may have the database open.
    ///
    /// Damage is in the report. An error means that there was no check, as with a wrong key.
    pub fn check(location: impl AsRef<Path>, options: Options) -> Result<CheckReport> {
        let (location, mut options) = Location::parse(location.as_ref(), options)?;
        let location = location.resolve(&options, &Origin::Existing)?;
        let temp_folder = options.take_temp_folder();
        let mut settings = location.settings(&options)?;
        options.refuse_for_check(&settings)?;
        settings.temp_folder = temp_folder.unwrap_or(settings.temp_folder);
        let Some(folder) = settings.folder.clone() else {
            bail!(InvalidArgument, "only a database in a folder can be checked");
        };
        // An open in this process waits here for the check to end.
        let seat = seat(&location);
        let held = seat.lock();
        if held.is_some() {
            bail!(Locked, "{} is open in this process. Close it before the check", settings.name);
        }

        let access = Access { origin: Origin::Existing, ..options.access() };
        let mut inspection = Inspection::new(&folder, settings, access)?;
        let damaged: Vec<_> = inspection.damage.iter().filter_map(|found| found.relation).collect();
        let mut report = CheckReport {
            damage: inspection.damage.drain(..).map(|found| found.error).collect(),
            tail: inspection.tail.take(),
            ..CheckReport::default()
        };
        if let Some(engine) = inspection.engine.take() {
            let core = Core::new(engine);
            core.check_views(&damaged, &mut report);
            // All that a close writes would go to the shadow.
            _ = core.engine.close();
        }
        Ok(report)
    }
}

impl Core {
    fn check_views(self: &Arc<Self>, damaged: &[RelationId], report: &mut CheckReport) {
        let snapshot = self.engine.store().snapshot();
        for relation in snapshot.catalog().relations() {
            let definition = &*relation.definition;
            if definition.view.is_none() {
                report.tables += 1;
            } else if !definition.is_materialized() {
                continue;
            } else if snapshot.catalog().inputs(definition).iter().any(|id| damaged.contains(id)) {
                let cause = error!(Corrupt, "a relation that it reads is damaged");
                report.unchecked.push(relation.blame(&cause));
            } else if let Err(wait) = snapshot.refuse_waiting(relation) {
                report.unchecked.push(wait);
            } else if snapshot.catalog().is_defined_by_history(definition) {
                match block_on(relation.reach(snapshot.version())) {
                    Ok(()) => report.history_views += 1,
                    Err(stopped) => report.unchecked.push(stopped),
                }
            } else if !damaged.contains(&definition.id) {
                match self.compare(definition, &snapshot) {
                    Ok(None) => report.views += 1,
                    Ok(Some(difference)) => report.damage.push(relation.blame(&error!(
                        Corrupt,
                        "it differs from its query: {difference}. REFRESH MATERIALIZED VIEW mends it"
                    ))),
                    Err(cause) => report.unchecked.push(relation.blame(&cause)),
                }
            }
        }
    }

    /// How a view's stored rows differ from what its query gives, if they do.
    fn compare(&self, view: &Definition, snapshot: &Snapshot) -> Result<Option<String>> {
        let hasher = RandomState::new();
        let digest = |draft| match self.digest(view, snapshot, draft, &hasher) {
            // A view whose query fails on some row is sound if it fails too.
            Err(error) if error.kind() == ErrorKind::Data => Ok(None),
            other => other.map(Some),
        };
        Ok(match (digest(Draft::default())?, digest(Draft::recomputing_views())?) {
            (stored, computed) if stored == computed => None,
            (Some((stored, _)), Some((computed, _))) if stored != computed => {
                Some(format!("it has {stored} rows and should have {computed}"))
            }
            (Some(_), Some(_)) => Some("some of its values are wrong".into()),
            _ => Some("only one of the two fails".into()),
        })
    }

    /// The number of rows and the sum of their hashes, which need neither an order nor memory.
    fn digest(
        &self,
        view: &Definition,
        snapshot: &Snapshot,
        mut draft: Draft,
        hasher: &RandomState,
    ) -> Result<(usize, u64)> {
        let sql = crate::Select::new((view.name.schema(), view.name.bare()));
        let work =
            Work::Statement(sql.source().call_as(self, None, Arguments::new(), Wanted::Rows)?);
        let outcome = self.perform(&work, snapshot.clone(), &mut draft, None);
        let (mut count, mut sum) = (0, 0_u64);
        for batch in block_on(outcome)?.rows().into_batches() {
            let batch = batch?;
            count += batch.num_rows();
            for row in Key::of_arrays(batch.columns(), batch.num_rows(), Zeros::Equal) {
                sum = sum.wrapping_add(hasher.hash_one(row));
            }
        }
        Ok((count, sum))
    }
}
