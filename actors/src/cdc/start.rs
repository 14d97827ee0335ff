//! Beginning a subscription.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshet_storage::store::{Catalog, Snapshot};
use freshet_storage::{
    Cursor, Definition, Error, ErrorKind, Operation, Position, RelationId, Result, Scope,
    TableSchema, Version, bail, error,
};

use super::bulk::Bulk;
use super::consumers::Known;
use super::coverage::Coverage;
use super::filter::Filter;
use super::follower::{Outset, Source, advise};
use super::lease::Consumer;
use super::live::Live;
use super::merge::{Merge, Turn};
use super::retention::lost;
use super::roster::Subject;
use super::{Follower, Selection};
use crate::Engine;

const RESET: &str = "To follow something else, reset it or drop it first";

type Check<'a> = &'a (dyn Fn(&[TableSchema]) -> Result<()> + Sync);

/// What a subscription follows.
#[derive(Clone, Debug)]
pub enum Target {
    /// The tables and views of these names.
    Relations(Vec<String>),
    /// A schema.
    Schema(String),
}

/// How a subscription begins, and what it takes.
#[derive(Clone, Debug)]
pub struct Start {
    /// Its name, if it is to be durable.
    pub consumer: Option<String>,
    /// Whether it begins with the rows that exist, unless it has a position to resume from.
    pub snapshot: bool,
    /// The position to resume from, in place of a named consumer's own.
    pub position: Option<Position>,
    /// Whether a named consumer takes compacted changes in place of a log that is past retention.
    pub compacts: bool,
    /// What it takes of some of its relations, by their names.
    pub selections: BTreeMap<String, Selection>,
    /// The operations that it takes, if not all.
    pub operations: Option<Vec<Operation>>,
    /// The least time between heartbeats. With zero there are none.
    pub heartbeat: Duration,
}

impl Default for Start {
    fn default() -> Self {
        let (consumer, snapshot, position, compacts, selections, operations) = Default::default();
        let heartbeat = Duration::from_secs(1);
        Self { consumer, snapshot, position, compacts, selections, operations, heartbeat }
    }
}

impl Engine {
    /// Begins a subscription to relations, unless `check` refuses those that the names turn out to mean.
    pub async fn follow(
        self: &Arc<Self>,
        target: Target,
        start: Start,
        check: Check<'_>,
    ) -> Result<Follower> {
        self.shared.check_running()?;
        let name = start.consumer.clone();
        let explain = |error: Error| match error.kind() {
            ErrorKind::PositionLost => advise(&error, name.as_deref()),
            _ => error,
        };
        self.begin(target, start, check).await.map_err(explain)
    }

    async fn begin(
        self: &Arc<Self>,
        target: Target,
        start: Start,
        check: Check<'_>,
    ) -> Result<Follower> {
        let shared = &self.shared;
        let lease = start.consumer.as_deref().map(|name| self.leases.take(name)).transpose()?;
        if start.compacts && lease.is_none() {
            bail!(InvalidArgument, "only a named consumer has its changes compacted");
        }
        let known = start.consumer.as_deref().and_then(|name| shared.consumers.get(name));
        // One that needs a snapshot resumes only from the end of one that it has since been given.
        let awaited =
            known.as_ref().filter(|it| it.cursor.needs_snapshot).map(|it| it.cursor.version);
        let is_since =
            |position: Position, version| self.version_of(position).is_ok_and(|it| it >= version);
        let position =
            start.position.filter(|&it| awaited.is_none_or(|version| is_since(it, version)));
        // Until then it may follow whatever it likes.
        let bound = known.as_ref().filter(|_| awaited.is_none() || position.is_some());
        let given = position.map(|position| self.version_of(position)).transpose()?;
        let named_at = bound.map(|known| known.cursor.version).or(given);
        let (scope, named) = self.resolve(&target, bound, named_at)?;

        // The holds come before the snapshot, so the feeds have all that follows it.
        let coverage = shared.feeds.cover(scope.clone(), start.compacts);
        let snapshot = shared.store.snapshot();
        let resumed = given.or(named_at);
        let version = resumed.unwrap_or(snapshot.version());
        let can_leap = start.compacts
            && bound.is_some_and(|it| it.cursor.compacts && it.cursor.version <= version);
        match self.check_kept(&coverage, version) {
            Err(lost) if !start.compacts && bound.is_some_and(|it| it.cursor.compacts) => {
                bail!(
                    InvalidArgument,
                    "{lost}, except compacted. Start the consumer with compaction"
                )
            }
            Err(lost) if !can_leap => return Err(lost),
            _ => {}
        }

        let subjects = coverage.subjects();
        let schemas = schemas(&coverage.scope, &subjects, &named, version)?;
        check(&schemas)?;
        let selections = start.selections.into_iter().map(|(name, selection)| {
            let found = find(&name, &subjects, snapshot.catalog(), named_at.unwrap_or(version))
                .filter(|it| scope.covers(it));
            let missing = || error!(UndefinedTable, "the subscription does not follow \"{name}\"");
            let now = found.ok_or_else(missing)?;
            let then = schemas.iter().map(TableSchema::definition).find(|it| it.id == now.id);
            Ok(([then.unwrap_or(&now).clone(), now], selection))
        });
        let filter =
            Filter::new(selections.collect::<Result<_>>()?, start.operations, snapshot.catalog())?;

        let needs_snapshot = resumed.is_none() && (start.snapshot || known.is_some());
        // A consumer that begins its snapshot again may have stored the position of the last one.
        // Until it acknowledges, its cursor keeps the log from there.
        let is_kept =
            |it: &&Known| needs_snapshot && it.cursor.scope == scope && !it.coverage.is_lost();
        let held_from = known.as_ref().filter(is_kept).map_or(version, |it| it.cursor.version);
        let cursor = Cursor { scope, version: held_from, needs_snapshot, compacts: start.compacts };
        let consumer = match lease {
            Some(lease) => Some(Consumer::connect(self, lease, cursor).await?),
            None => None,
        };
        shared.reach_deliverable(version).await?;
        let bulk = needs_snapshot.then(|| rows_of(snapshot, &schemas, known.is_some()));
        let source = Source::Feeds(Merge::new(coverage, &shared.feeds.wal, version));
        let (heartbeat, is_exact) = (start.heartbeat, given.is_some() || resumed.is_none());
        Ok(Follower::new(
            self.clone(),
            Outset { source, filter, consumer, schemas, version, is_exact, bulk, heartbeat },
        ))
    }

    /// Begins a live query, which `plan` gives for the relations of a snapshot.
    pub async fn follow_query(
        self: &Arc<Self>,
        plan: impl Fn(Snapshot) -> Result<Definition>,
        start: Start,
    ) -> Result<Follower> {
        let shared = &self.shared;
        shared.check_running()?;
        if start.consumer.is_some() || start.position.is_some() || start.compacts {
            bail!(
                InvalidArgument,
                "a live query ends with its subscriber, so it cannot resume. Make it a MATERIALIZED VIEW"
            );
        } else if !start.selections.is_empty() {
            bail!(InvalidArgument, "a live query chooses its rows and columns in its own SQL");
        }
        let _wal = shared.feeds.wal.hold();
        // The holds come before the snapshot, and only a plan says which they are.
        let (query, snapshot, _coverage) = loop {
            let planned = shared.store.snapshot();
            let query = Arc::new(plan(planned.clone())?);
            let inputs = planned.catalog().direct_inputs(&query).map(|it| it.definition.id);
            let coverage = shared.feeds.cover(Scope::Relations(inputs.collect()), false);
            let snapshot = shared.store.snapshot();
            if Arc::ptr_eq(planned.catalog(), snapshot.catalog()) {
                break (query, snapshot, coverage);
            }
        };
        let version = snapshot.version();
        for input in snapshot.catalog().direct_inputs(&query) {
            snapshot.refuse_waiting(input)?;
            input.reach(version).await?;
        }
        shared.reach_deliverable(version).await?;
        let filter = Filter::new(Vec::new(), start.operations, snapshot.catalog())?;
        let live = Live::fill(shared, query.clone(), &snapshot)?;
        let bulk = start.snapshot.then(|| Bulk::snapshot(snapshot, vec![live.view.clone()], false));
        let (source, schemas) = (Source::Query(live.into()), vec![TableSchema::new(query)]);
        let (consumer, heartbeat) = (None, start.heartbeat);
        Ok(Follower::new(
            self.clone(),
            Outset { source, filter, consumer, schemas, version, is_exact: true, bulk, heartbeat },
        ))
    }

    /// The scope of a target, and the relation of each name in it. For one who resumes, a name means
    /// what it did at the version `at`, or else what it has since. A consumer may be `bound` to a scope.
    fn resolve(
        &self,
        target: &Target,
        bound: Option<&Known>,
        at: Option<Version>,
    ) -> Result<(Scope, Vec<RelationId>)> {
        let catalog = self.store().latest().catalog;
        let names = match target {
            Target::Relations(names) if names.is_empty() => {
                bail!(InvalidArgument, "a subscription needs at least one table or view")
            }
            Target::Relations(names) => &names[..],
            Target::Schema(schema) if bound.is_none() && !catalog.schemas().contains(schema) => {
                bail!(UndefinedSchema, "no schema is named \"{schema}\"")
            }
            Target::Schema(_) => &[],
        };
        let (feeds, version) = (&self.shared.feeds, at.unwrap_or_default());
        let subjects =
            at.map(|_| bound.map_or_else(|| feeds.subjects(), |it| it.coverage.subjects()));
        let subjects = subjects.unwrap_or_default();
        let id = |name: &String| {
            let found = find(name, &subjects, &catalog, version);
            let found =
                found.map_or_else(|| catalog.spelled(name).map(|it| it.definition.clone()), Ok)?;
            // The name may have been that of a relation which is forgotten.
            if at.is_some()
                && bound.is_none()
                && !subjects.iter().any(|it| was_named(it, name, version))
            {
                feeds.check_schema(&Scope::Schema(found.name.schema().into()), version)?;
            }
            if !found.has_rows() {
                bail!(
                    WrongObjectType,
                    "\"{name}\" is a plain view, which has no changes of its own. Make it a MATERIALIZED VIEW, or subscribe to a query"
                );
            }
            Ok(found.id)
        };
        let named = names.iter().map(id).collect::<Result<Vec<_>>>()?;
        let mut ids = named.clone();
        ids.sort_unstable();
        ids.dedup();
        let scope = match target {
            Target::Relations(_) => Scope::Relations(ids),
            Target::Schema(schema) => Scope::Schema(schema.clone()),
        };
        // It need not name those that have been dropped.
        let is_same = |known: &Known| match (&known.cursor.scope, &scope) {
            (Scope::Relations(was), Scope::Relations(_)) => {
                named.iter().all(|id| was.contains(id))
                    && was.iter().all(|&id| named.contains(&id) || catalog.get(id).is_none())
            }
            (was, now) => was == now,
        };
        match bound {
            Some(known) if is_same(known) => Ok((known.cursor.scope.clone(), named)),
            Some(Known { cursor: Cursor { scope: Scope::Schema(schema), .. }, .. }) => {
                bail!(InvalidArgument, "the consumer follows the schema \"{schema}\". {RESET}")
            }
            Some(_) => {
                let name = |Subject { id, .. }: &Subject, it: Arc<Definition>| {
                    format!("\"{}\"{}", it.name, catalog.get(*id).map_or(" (dropped)", |_| ""))
                };
                let names = Vec::from_iter(subjects.iter().map(|it| name(it, it.latest())));
                bail!(
                    InvalidArgument,
                    "the consumer follows other relations: {}. {RESET}",
                    names.join(", ")
                )
            }
            None => Ok((scope, named)),
        }
    }

    /// The version of a position in this database's history.
    pub(crate) fn version_of(&self, position: Position) -> Result<Version> {
        let store = self.store();
        if position.epoch() != store.epoch || position.version() > store.published.get() {
            bail!(PositionLost, "the position {position} is not in this database's history");
        }
        Ok(position.version())
    }

    /// Sets a new coverage at `version`, and checks that nothing after that is gone.
    pub(super) fn check_kept(&self, coverage: &Coverage, version: Version) -> Result<()> {
        coverage.set(version);
        let subjects = coverage.subjects();
        let is_known = |id: &RelationId| subjects.iter().any(|subject| subject.id == *id);
        if let Scope::Relations(ids) = &coverage.scope
            && !ids.iter().all(is_known)
        {
            bail!(UndefinedTable, "one of the relations has been dropped");
        }
        self.shared.feeds.check_schema(&coverage.scope, version)?;
        subjects.iter().try_for_each(|subject| subject.life.existing_at(version).map(drop))?;
        if coverage.is_lost() { Err(lost(version)) } else { Ok(()) }
    }
}

fn is_named(relation: &Definition, name: &str) -> bool {
    &*relation.name == name || name.strip_prefix("public.").is_some_and(|it| &*relation.name == it)
}

fn was_named(subject: &Subject, name: &str, version: Version) -> bool {
    subject.life.existing_at(version).is_ok_and(|it| it.is_some_and(|it| is_named(&it, name)))
}

/// The subject that had a name at `version`, or else has had it since, as it last is in `catalog`.
/// One that had been dropped by then keeps its last name until another takes that.
fn find(
    name: &str,
    subjects: &[Subject],
    catalog: &Catalog,
    version: Version,
) -> Option<Arc<Definition>> {
    let since = |Subject { life, .. }: &&Subject| match life.dropped() {
        Some(at) if at <= version => {
            life.definition_at(at).is_ok_and(|it| is_named(&it, name))
                && catalog.spelled(name).is_err()
        }
        _ => life.revisions().iter().any(|(from, it)| from.version > version && is_named(it, name)),
    };
    let then = subjects.iter().find(|subject| was_named(subject, name, version));
    let subject = then.or_else(|| subjects.iter().find(since))?;
    Some(catalog.get(subject.id).map_or_else(|| subject.latest(), |it| it.definition.clone()))
}

/// The relations at `version`: one for each name that was given, or else those of a schema.
fn schemas(
    scope: &Scope,
    subjects: &[Subject],
    named: &[RelationId],
    version: Version,
) -> Result<Vec<TableSchema>> {
    let mut present = BTreeMap::new();
    for subject in subjects {
        let now = Turn::of(subject, scope, version, version)?.now;
        let now = now.or_else(|| named.contains(&subject.id).then(|| subject.latest()));
        present.extend(now.map(|now| (subject.id, TableSchema::new(now))));
    }
    Ok(match named {
        [] => present.into_values().collect(),
        _ => named.iter().filter_map(|id| present.get(id).cloned()).collect(),
    })
}

fn rows_of(snapshot: Snapshot, schemas: &[TableSchema], repeats: bool) -> Bulk {
    let is_first = |&(place, schema): &(usize, &TableSchema)| {
        !schemas[..place].iter().any(|it| it.id() == schema.id())
    };
    let ids = schemas.iter().enumerate().filter(is_first).map(|(_, schema)| schema.definition().id);
    let relations = ids.filter_map(|id| snapshot.catalog().get(id).cloned()).collect();
    Bulk::snapshot(snapshot, relations, repeats)
}
