//! One subscriber's way through a database: a snapshot if it asked for one, then durable commits in
//! order, and heartbeats while none is for it.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use freshet_storage::store::Edition;
use freshet_storage::{
    Changes, Error, ErrorKind, Moment, Position, Result, TableSchema, Version, bail,
};

use super::bulk::{Bulk, Leap};
use super::filter::Filter;
use super::lease::{Acknowledgement, Consumer};
use super::live::Live;
use super::merge::{Merge, Part, Turn, logged};
use super::roster::Subject;
use crate::Engine;
use crate::alarm::Alarm;

/// The changes of one commit, or of a leap. A large one comes as several.
#[derive(Debug)]
pub struct Delivery {
    /// The commit's version and timestamp.
    pub moment: Moment,
    /// What the subscriber takes of it.
    pub changes: Vec<Changes>,
    /// How it comes up to that version, if not by one commit.
    pub leap: Option<Leap>,
    /// Whether it begins its commit or leap.
    pub is_first: bool,
    /// Whether it ends it.
    pub is_last: bool,
    /// The position after it, if it ends it and one can be resumed from.
    pub position: Option<Position>,
    consumer: Weak<Consumer>,
}

pub(super) enum Source {
    Feeds(Merge),
    Query(Box<Live>),
}

/// Follows some relations, or a query. Each wait can be cancelled, and loses nothing.
pub struct Follower {
    engine: Arc<Engine>,
    source: Source,
    filter: Filter,
    consumer: Option<Arc<Consumer>>,
    /// What the relations were when it started, as the subscriber sees them.
    schemas: Vec<TableSchema>,
    /// Everything up to here has been delivered, apart from `bulk`.
    version: Version,
    /// The feeds have everything up to here, and it is durable.
    ready: Version,
    bulk: Option<Bulk>,
    /// Whether the copy is known to stand at `version`. One that resumed from its cursor may have
    /// handled more than it acknowledged.
    is_exact: bool,
    /// Whether the logs have failed it, so that it must leap.
    must_leap: bool,
    /// Whether part of a commit or a leap has been delivered.
    begun: bool,
    heartbeat: Heartbeat,
    alarm: Alarm,
}

struct Heartbeat {
    interval: Duration,
    /// The last version that the subscriber was given a position for, and when.
    told: (Version, Instant),
    /// The version that it is making for, to give a heartbeat there.
    target: Option<Moment>,
    /// The last commit that the filter has left nothing of, since then. The log is kept for that
    /// until it is acknowledged, so even a consumer that only catches up must be told.
    filtered: Option<(Moment, Position)>,
}

/// What a follower begins with.
pub(super) struct Outset {
    pub source: Source,
    pub filter: Filter,
    pub consumer: Option<Arc<Consumer>>,
    pub schemas: Vec<TableSchema>,
    pub version: Version,
    pub is_exact: bool,
    pub bulk: Option<Bulk>,
    pub heartbeat: Duration,
}

impl Source {
    fn subjects(&self) -> &[Subject] {
        match self {
            Self::Feeds(merge) => &merge.subjects,
            Self::Query(live) => &live.subjects,
        }
    }
}

impl Follower {
    pub(super) fn new(engine: Arc<Engine>, outset: Outset) -> Self {
        let Outset { source, mut filter, consumer, schemas, version, is_exact, bulk, heartbeat } =
            outset;
        let schemas = schemas.into_iter().map(|schema| filter.narrow(schema)).collect();
        let heartbeat = Heartbeat {
            interval: heartbeat,
            told: (version, Instant::now()),
            target: None,
            filtered: None,
        };
        let (ready, (must_leap, begun, alarm)) = (version, Default::default());
        Self {
            engine,
            source,
            filter,
            consumer,
            schemas,
            version,
            ready,
            bulk,
            is_exact,
            must_leap,
            begun,
            heartbeat,
            alarm,
        }
    }

    /// The database.
    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// What its relations were when it started.
    pub fn schemas(&self) -> &[TableSchema] {
        &self.schemas
    }

    /// The position after all that has been delivered whole. There is none before a snapshot ends.
    ///
    /// Nor is there one where a view was stopped. What it missed comes later, with its refresh, but
    /// after a crash the view might not stop, and would give those changes in their own commits.
    pub fn position(&self) -> Option<Position> {
        let was_stopped = self.source.subjects().iter().any(|Subject { view, life, .. }| {
            view.as_ref().is_some_and(|(view, _)| view.flow.outage(self.version).is_some())
                && life.dropped().is_none_or(|at| at > self.version)
        });
        let in_snapshot = self.bulk.as_ref().is_some_and(|bulk| bulk.leap == Leap::Snapshot);
        (!in_snapshot && !was_stopped)
            .then(|| Position::new(self.engine.store().epoch, self.version))
    }

    /// Moves a named consumer's cursor to [`Follower::position`].
    pub async fn acknowledge(&self) -> Result<()> {
        let consumer = self.consumer.as_ref().ok_or_else(Consumer::missing)?;
        let Some(position) = self.position() else { return Ok(()) };
        consumer.acknowledge(position.version()).await
    }

    /// The latest version, once any tick that is due for it has been made.
    pub async fn now(&self) -> Version {
        if self.engine.is_tick_due() {
            self.engine.tick().await;
        }
        self.engine.tick_for(self.due()).await;
        self.engine.store().published.get()
    }

    /// Fails if one of its views waits for a function, which may never come.
    pub fn refuse_waiting(&self) -> Result<()> {
        let views = self.source.subjects().iter().filter(|subject| subject.view.is_some());
        let Some(views) = Some(Vec::from_iter(views)).filter(|all| !all.is_empty()) else {
            return Ok(());
        };
        let snapshot = self.engine.store().snapshot();
        let mut views = views.iter().filter_map(|subject| snapshot.catalog().get(subject.id));
        views.try_for_each(|view| snapshot.refuse_waiting(view))
    }

    /// The next delivery. It is `None` once everything up to `until` has been delivered, or
    /// everything at all and the database has been closed. It may be a heartbeat.
    pub async fn next(&mut self, until: Option<Version>) -> Result<Option<Delivery>> {
        loop {
            let compacts = self.consumer.as_ref().is_some_and(|consumer| consumer.compacts());
            match self.advance(until).await {
                Err(other) if other.kind() != ErrorKind::PositionLost => return Err(other),
                Err(_) if compacts && !self.must_leap => self.must_leap = true,
                Err(lost) => return Err(advise(&lost, self.consumer.as_ref().map(|it| it.name()))),
                Ok(delivery) => return Ok(delivery),
            }
        }
    }

    async fn advance(&mut self, until: Option<Version>) -> Result<Option<Delivery>> {
        if self.must_leap {
            self.leap().await?;
        }
        while let Some(bulk) = &mut self.bulk {
            let (leap, part) = (bulk.leap, bulk.read().await?);
            if let Some(delivery) = self.deliver(part, Some(leap))? {
                return Ok(Some(delivery));
            }
        }
        loop {
            let target = self.heartbeat.target.filter(|_| until.is_none());
            let limit = until.or(target.map(|moment| moment.version)).unwrap_or(Version::MAX);
            if self.version < self.ready.min(limit) || self.begun {
                let through = if self.begun { self.ready } else { self.ready.min(limit) };
                let part = match &mut self.source {
                    Source::Feeds(merge) => merge.read(through)?,
                    Source::Query(live) => live.read(through)?,
                };
                match part.map(|part| self.deliver(part, None)).transpose()? {
                    Some(Some(delivery)) => return Ok(Some(delivery)),
                    Some(None) => {}
                    None => self.pass(through),
                }
                continue;
            }
            if let Source::Feeds(merge) = &self.source {
                merge.check_alive(self.version)?;
            }
            if self.version < limit {
                if !self.wait(until.is_none()).await? {
                    return Ok(None);
                }
            } else if let Some(moment) = target {
                self.heartbeat.target = None;
                if moment.version == self.version && self.position().is_some() {
                    return Ok(Some(
                        self.delivery(Part { moment, changes: Vec::new(), is_last: true }, None),
                    ));
                }
                self.heartbeat.told.1 = Instant::now();
            } else if let Some((moment, position)) = self.heartbeat.filtered {
                let beat = self.delivery(Part { moment, changes: Vec::new(), is_last: true }, None);
                return Ok(Some(Delivery { position: Some(position), ..beat }));
            } else {
                return Ok(None);
            }
        }
    }

    /// Waits until more can be read, or a heartbeat is due. It is false if the database has closed.
    async fn wait(&mut self, beats: bool) -> Result<bool> {
        let (engine, next) = (self.engine.clone(), self.version.next());
        let shared = &engine.shared;
        let Heartbeat { interval, told: (told, at), target, .. } = &mut self.heartbeat;
        let has_news =
            beats && !interval.is_zero() && target.is_none() && shared.last_work.get() > *told;
        let left = has_news.then(|| interval.saturating_sub(at.elapsed()));
        if left == Some(Duration::ZERO) {
            let Edition { version, timestamp, .. } = shared.store.latest();
            *target = Some(Moment { version, timestamp });
            return Ok(true);
        }
        if shared.deliverable() < next {
            let moves = shared.settings.moves();
            let pause = left.into_iter().chain(engine.time_to_tick(self.due())).min();
            let more = moves.race(shared.reach_deliverable(next));
            match self.alarm.race(&shared.runtime, pause, more).await.flatten() {
                Some(Ok(())) => {}
                Some(Err(stopped)) => {
                    return shared.fault.get().map_or(Ok(false), |_| Err(stopped));
                }
                None => {
                    engine.tick_for(self.due()).await;
                    return Ok(true);
                }
            }
        }
        let deliverable = shared.deliverable();
        if let Source::Feeds(merge) = &mut self.source {
            merge.look_ahead(self.version)?;
        }
        self.ready = logged(self.source.subjects(), next, deliverable).await?;
        Ok(true)
    }

    /// When a live query next changes with no write.
    fn due(&self) -> Option<i64> {
        if let Source::Query(live) = &self.source { live.view.progress.due() } else { None }
    }

    /// Goes on with each key's net change up to the latest version, as the logs cannot be read.
    async fn leap(&mut self) -> Result<()> {
        let (Source::Feeds(merge), Some(consumer)) = (&self.source, &self.consumer) else {
            bail!(Internal, "only a named consumer is compacted");
        };
        let (shared, coverage) = (&self.engine.shared, merge.coverage.clone());
        coverage.reset();
        let snapshot = shared.store.snapshot();
        let (version, subjects) = (snapshot.version(), coverage.subjects());
        shared.reach_deliverable(version).await?;
        logged(&subjects, version, version).await?;
        for subject in &subjects {
            let now = Turn::of(subject, &coverage.scope, version, version)?.now;
            if let Some(relation) = now.and_then(|now| snapshot.catalog().get(now.id)) {
                relation.reach(version).await?;
            }
        }
        let compacted = shared.consumers.get(consumer.name()).and_then(|known| known.compacted);
        compacted.iter().for_each(|compacted| compacted.extend(shared, &subjects, version));
        let (followed, copy) =
            ((&coverage.scope, &*subjects), (self.version, self.begun || !self.is_exact));
        self.bulk = Some(Bulk::compacted(snapshot, followed, compacted.as_deref(), copy)?);
        coverage.set_apart(version, self.version);
        self.source = Source::Feeds(Merge::new(coverage, &shared.feeds.wal, version));
        (self.ready, self.must_leap, self.begun, self.is_exact) = (version, false, false, true);
        Ok(())
    }

    fn pass(&mut self, version: Version) {
        self.version = version;
        if let Source::Feeds(merge) = &self.source {
            merge.coverage.set(version);
        }
    }

    /// What the filter leaves of a part, unless that is nothing and no position is owed.
    fn deliver(&mut self, mut part: Part, leap: Option<Leap>) -> Result<Option<Delivery>> {
        let keeps_deletes = matches!(leap, Some(Leap::Compacted { is_loose: true, .. }));
        let is_logged = !part.changes.is_empty();
        part.changes = self.filter.apply(part.changes, keeps_deletes)?;
        if part.is_last {
            self.bulk = None;
            self.pass(part.moment.version);
            if is_logged && self.consumer.is_some() && !self.heartbeat.interval.is_zero() {
                self.heartbeat.filtered = self.position().map(|position| (part.moment, position));
            }
        }
        let is_owed = part.is_last && (self.begun || leap.is_some());
        Ok((is_owed || !part.changes.is_empty()).then(|| self.delivery(part, leap)))
    }

    fn delivery(
        &mut self,
        Part { moment, changes, is_last }: Part,
        leap: Option<Leap>,
    ) -> Delivery {
        let is_first = !std::mem::replace(&mut self.begun, !is_last);
        let position = self.position().filter(|_| is_last);
        let Heartbeat { told, target, filtered, .. } = &mut self.heartbeat;
        (*told, *target, *filtered) = ((moment.version, Instant::now()), None, None);
        let consumer = self.consumer.as_ref().map_or_else(Weak::new, Arc::downgrade);
        Delivery { moment, changes, leap, is_first, is_last, position, consumer }
    }
}

/// A lost position, with the way to start again.
pub(super) fn advise(lost: &Error, consumer: Option<&str>) -> Error {
    let advice = match consumer {
        Some(name) => format!(
            "Give the consumer \"{name}\" a new snapshot, with reset_consumer or `freshet consumers DB reset`"
        ),
        None => "Subscribe again with a snapshot. A log is kept within retention, and only for those who follow it".into(),
    };
    Error::new(lost.code(), format!("{lost}. {advice}"))
}

impl Delivery {
    /// Moves a named consumer's cursor to after it, if it ends a commit or a leap.
    pub async fn acknowledge(&self) -> Result<()> {
        let consumer = self.consumer.upgrade().ok_or_else(Consumer::missing)?;
        let Some(position) = self.position else { return Ok(()) };
        consumer.acknowledge(position.version()).await
    }

    /// The same, for a transaction of `engine` to commit.
    pub fn acknowledgement(&self, engine: &Engine) -> Result<Acknowledgement> {
        let consumer = self.consumer.upgrade().ok_or_else(Consumer::missing)?;
        match self.position {
            Some(position) if position.epoch() == engine.store().epoch => {
                Ok(Acknowledgement::new(consumer, position.version()))
            }
            Some(_) => bail!(
                InvalidArgument,
                "the changes are another database's. Store their position in this one, and resume after it"
            ),
            None => bail!(
                InvalidArgument,
                "this part of a commit has no position. Keep the transaction open until a part has one"
            ),
        }
    }
}
