//! How each materialized view and each named consumer fares. The listings wait for none of them.

use std::sync::atomic::Ordering;

use freshet_storage::store::{Relation, Snapshot, Workspace};
use freshet_storage::{Error, Privileges, Result, Version};

use super::definitions;
use super::listing::{Listing, list};

struct Status {
    status: &'static str,
    /// The last version that can be read without waiting. A new view has none.
    frontier: Option<Version>,
    error: Option<Error>,
}

impl Status {
    fn of(view: &Relation, snapshot: &Snapshot) -> Self {
        let (progress, latest) = (&view.progress, snapshot.version());
        let reached = progress.frontier.get();
        let reached = if reached >= progress.sent() { latest } else { reached.min(latest) };
        let stopped = progress.flow.stopped();
        let frontier = stopped.as_ref().map_or(reached, |(since, _)| since.previous().min(reached));
        let (status, error) = match (stopped, progress.failure(Version::MAX)) {
            _ if let Some(wait) = snapshot.wait_of(view) => ("waiting", Some(wait)),
            _ if snapshot.catalog().is_filling(view) => ("filling", None),
            (Some((_, why)), _) => ("stopped", Some(why)),
            (None, Some(failure)) => ("failed", Some(failure)),
            (None, None) => ("running", None),
        };
        Self {
            status,
            frontier: Some(frontier).filter(|_| Some(frontier) >= view.life.created()),
            error,
        }
    }
}

pub(super) fn view_status(workspace: &Workspace) -> Result<Listing> {
    let (snapshot, catalog) = (workspace.snapshot(), workspace.snapshot().catalog());
    // A view's error may quote its rows.
    let is_shown = |view| workspace.require(Privileges::SELECT, view).is_ok();
    let views = definitions(catalog).filter(|&view| view.is_materialized() && is_shown(view));
    let views = views.filter_map(|view| catalog.get(view.id));
    list!(views.map(|view| (view, Status::of(view, snapshot))), |(view, now)| {
        table_schema: Text = view.definition.name.schema(),
        table_name: Text = view.definition.name.bare(),
        status: Text = now.status,
        frontier: Integer = now.frontier.map(|version| version.0 as i64),
        lag_commits: Integer = view.progress.flow.lag.load(Ordering::Relaxed) as i64,
        memory_bytes: Integer = view.progress.flow.state_bytes.load(Ordering::Relaxed) as i64,
        error: Text = now.error.map(|error| error.to_string()),
    })
}

pub(super) fn consumers(workspace: &Workspace) -> Result<Listing> {
    let mut all = workspace.snapshot().store().consumers();
    all.retain(|it| workspace.restricted_user().is_none_or(|user| user.owns_consumer(&it.name)));
    list!(all.iter(), |consumer| {
        name: Text = &*consumer.name,
        relations: Text = consumer.relations.join(", "),
        followed_schema: Text = consumer.schema.clone(),
        position: Text = consumer.position.map(|position| position.to_string()),
        lag: Integer = consumer.lag as i64,
        lag_bytes: Integer = consumer.lag_bytes as i64,
        is_connected: Boolean = consumer.is_connected,
        compacts: Boolean = consumer.compacts,
        is_lost: Boolean = consumer.is_lost,
    })
}
