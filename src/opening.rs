//! Opens of one database within a process share its engine, which stops with the last of them.

mod check;
mod identity;
mod replica;
mod upkeep;

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Weak};

use chrono::DateTime;
use freshet_actors::{Access, Engine, Origin, in_recorder};
use freshet_sql::{ResultCache, StatementCache};
use freshet_storage::{Result, bail};
use parking_lot::{Mutex, MutexGuard};

pub use self::check::CheckReport;
pub(crate) use self::identity::{Author, Identity, Restriction};
pub use self::replica::ReplicaFeed;
use crate::Options;
use crate::defaults::Defaults;
use crate::extend::{Interceptors, Jobs};
use crate::location::Location;
use crate::turns::Turns;

/// What all opens of a database have in common.
pub(crate) struct Core {
    pub engine: Arc<Engine>,
    pub statements: StatementCache,
    pub results: ResultCache,
    pub turns: Turns,
    pub defaults: Defaults,
    pub interceptors: Interceptors,
    /// Each open transaction holds a clone.
    pub transactions: Arc<()>,
    pub jobs: Jobs,
}

impl Core {
    fn new(engine: Engine) -> Arc<Self> {
        let (statements, turns, interceptors, defaults): (_, _, _, Defaults) = Default::default();
        let (settings, memory) = (engine.settings(), &engine.store().space.memory);
        let results = ResultCache::new(memory.result_share(), settings.query_cache_enabled);
        defaults.set_isolation(settings.isolation);
        defaults.set_statement_timeout(settings.statement_timeout);
        let transactions = Arc::default();
        Arc::new(Self {
            engine: Arc::new(engine),
            statements,
            results,
            turns,
            defaults,
            interceptors,
            transactions,
            jobs: Jobs::default(),
        })
    }
}

/// A location's engine and how many opens it has. It is locked while the engine starts or stops.
type Seat = Mutex<Option<(Arc<Core>, usize)>>;

fn seat(location: &Location) -> Arc<Seat> {
    static SEATS: LazyLock<Mutex<HashMap<Location, Weak<Seat>>>> = LazyLock::new(Mutex::default);
    let mut seats = SEATS.lock();
    seats.retain(|_, seat| seat.strong_count() > 0);
    seats.get(location).and_then(Weak::upgrade).unwrap_or_else(|| {
        let seat = Arc::default();
        if *location != Location::Memory(String::new()) {
            seats.insert(location.clone(), Arc::downgrade(&seat));
        }
        seat
    })
}

/// One call of `open` or `as_user`, shared by the clones, sessions and transactions that came from it.
pub(crate) struct Opening {
    core: Arc<Core>,
    tenure: Tenure,
    closed: AtomicBool,
}

/// How an [`Opening`] keeps the engine running.
enum Tenure {
    /// It is counted among the opens of this seat.
    Own(Arc<Seat>),
    /// It is a user's, and lasts no longer than this open.
    Lent(Arc<Opening>, Identity),
    /// It does not. It is a trigger's, a procedure's or a job's, which run within another open.
    Within(Option<Identity>),
}

impl Opening {
    pub fn new(location: &Path, options: Options) -> Result<Self> {
        let (location, options) = Location::parse(location, options)?;
        Self::at(location, &options, options.access())
    }

    fn at(location: Location, options: &Options, access: Access) -> Result<Self> {
        let location = location.resolve(options, &access.origin)?;
        let seat = seat(&location);
        let mut held = seat.lock();
        // After a fault, reopening must read the folder, even while old handles are about.
        if let Some((stopped, _)) =
            held.take_if(|(core, _)| location.is_folder() && core.engine.needs_reopening())
        {
            stopped.jobs.close();
            _ = stopped.engine.close();
        }
        let (core, opens) = match &mut *held {
            Some((open, _)) if matches!(access.origin, Origin::Backup(_)) => bail!(
                DuplicateDatabase,
                "{} is open. Restore into a new location",
                open.engine.settings().name
            ),
            Some(open) => {
                open.0.engine.check_key(access.key.as_ref())?;
                options.check_agrees(&open.0.settings()).map(|()| open)?
            }
            vacant => {
                let engine = Engine::open(location.settings(options)?, access)?;
                check_clock(&engine)?;
                vacant.insert((Core::new(engine), 0))
            }
        };
        *opens += 1;
        Ok(Self {
            core: core.clone(),
            tenure: Tenure::Own(seat.clone()),
            closed: AtomicBool::new(false),
        })
    }

    pub fn core(&self) -> Result<&Arc<Core>> {
        let is_closed = |opening: &Self| opening.closed.load(Ordering::Acquire);
        if is_closed(self) || matches!(&self.tenure, Tenure::Lent(owner, _) if is_closed(owner)) {
            bail!(Stopped, "the database is closed");
        }
        Ok(&self.core)
    }

    /// The engine, also after this open has been closed.
    pub fn engine(&self) -> &Engine {
        &self.core.engine
    }

    pub fn close(&self) -> Result<()> {
        let (false, Tenure::Own(seat)) = (self.closed.swap(true, Ordering::AcqRel), &self.tenure)
        else {
            return Ok(());
        };
        if !in_recorder() {
            return leave(seat, &self.core);
        }
        // Stopping waits for the Writer, which is this thread.
        let (seat, core) = (seat.clone(), self.core.clone());
        std::thread::spawn(move || leave(&seat, &core));
        Ok(())
    }
}

/// Views would take `now()` from the last commit, and queries from the clock.
fn check_clock(engine: &Engine) -> Result<()> {
    let (settings, last) = (engine.settings(), engine.store().latest().timestamp);
    if settings.dial.is_some() && !engine.is_replica() && settings.clock.now() < last {
        let last = DateTime::from_timestamp_micros(last).unwrap_or_default();
        bail!(
            InvalidArgument,
            "the clock is behind the database's last commit. Move it to {last} or later"
        );
    }
    Ok(())
}

fn leave(seat: &Seat, core: &Arc<Core>) -> Result<()> {
    let mut held = seat.lock();
    // A job may open this location, so the seat is let go while it finishes.
    while !held.as_ref().is_some_and(|(seated, opens)| Arc::ptr_eq(seated, core) && *opens > 1)
        && let Some(wait) = core.jobs.dismiss()
    {
        MutexGuard::unlocked(&mut held, wait);
    }
    if let Some((_, opens)) = held.as_mut().filter(|(seated, _)| Arc::ptr_eq(seated, core)) {
        *opens -= 1;
        if *opens > 0 {
            return Ok(());
        }
        *held = None;
    }
    core.jobs.close();
    let closed = core.engine.close();
    drop(held);
    core.drop_extensions();
    closed
}

impl Drop for Opening {
    fn drop(&mut self) {
        if let Err(cause) = self.close() {
            tracing::warn!(%cause, "a database that was dropped did not close cleanly");
        }
    }
}
