//! Following the log: when to commit, and when to look at the catalog.

use std::time::{Duration, Instant};

use super::applier::Applier;
use super::catalog::{self, Table};
use super::lsn::Lsn;
use super::stream::Stream;
use super::{Result, Source, publication, session};
use crate::client::Client;
use crate::host::Task;

/// Transactions share a commit until the server pauses for `LINGER`, or for `GROUP` at most.
const LINGER: Duration = Duration::from_millis(2);
const GROUP: Duration = Duration::from_millis(50);
/// While only other tables change, the place is stored this often, so that the slot moves.
const ADVANCE_EVERY: Duration = Duration::from_secs(1);
/// The catalog is read this often, or more seldom if that would take over a fiftieth of the time.
const SURVEY_EVERY: Duration = Duration::from_millis(500);
const SURVEY_SHARE: u32 = 50;
const LONGEST_SURVEY_PAUSE: Duration = Duration::from_secs(5);

/// The published tables, and a place in the log that is after all the DDL that made them so.
struct Survey {
    tables: Vec<Table>,
    place: Lsn,
}

/// Returns when a table needs a snapshot, having committed no part of the transaction that showed it.
pub fn follow(source: &Source, catalog: &mut Client) -> Result<()> {
    let mut applier = Applier::resume(source)?;
    let Some(mut stored) = applier.position() else { return Ok(()) };
    let mut stream = Stream::start(source, stored)?;
    let (mut survey, mut next_survey) = (None::<Survey>, Instant::now());
    let mut committed = Instant::now();
    report(source, &applier);
    while !applier.needs_snapshot() {
        stream.report(stored)?;
        let message = stream.next(if applier.began().is_some() { LINGER } else { Task::POLL })?;
        let is_quiet = message.is_none();
        if let Some(message) = message {
            applier.apply(message, catalog)?;
        }
        let Some(reached) = stream.boundary() else { continue };

        if let Some(Survey { tables, .. }) = survey.take_if(|survey| survey.place <= reached) {
            applier.review(&tables)?;
            report(source, &applier);
        } else if survey.is_none() && next_survey <= Instant::now() {
            let began = Instant::now();
            applier.begin_survey();
            let tables = session::unless_locked(catalog, |it| publication::survey(source, it))?;
            if let Some(tables) = tables {
                survey = Some(Survey { tables, place: catalog::end_of_log(catalog)? });
            }
            let pause = began.elapsed() * SURVEY_SHARE;
            next_survey = Instant::now() + pause.clamp(SURVEY_EVERY, LONGEST_SURVEY_PAUSE);
        }

        let is_due = match applier.began() {
            Some(began) => is_quiet || began.elapsed() >= GROUP,
            None => reached > stored && committed.elapsed() >= ADVANCE_EVERY,
        };
        if is_due || (stream.is_asked() && reached > stored) {
            applier.commit(reached)?;
            (stored, committed) = (applier.position().unwrap_or(stored), Instant::now());
        }
    }
    Ok(())
}

fn report(source: &Source, applier: &Applier) {
    let left = applier.mirrors().iter().filter(|mirror| !mirror.is_followed);
    let left: Vec<_> = left.map(|mirror| mirror.target.to_string()).collect();
    let detail = match (applier.mirrors().is_empty(), left.is_empty()) {
        (true, _) => Some("no table is published".into()),
        (_, false) => Some(format!("no longer published: {}", left.join(", "))),
        (_, true) => None,
    };
    source.task.report("running", detail);
}
