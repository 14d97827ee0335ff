//! Choosing what a subscription follows, and looking after named consumers.

use std::sync::Arc;
use std::time::Duration;

use freshet_actors::{Selection, Start, Target, block_on};
use freshet_sql::{NewView, inline_arguments, on_deep_stack};
use freshet_storage::store::{Draft, Workspace};
use freshet_storage::{ConsumerStatus, Operation, Position, Result, TableSchema};
use parking_lot::Mutex;

use super::Subscription;
use super::permit::{Needs, Permit};
use crate::opening::Opening;
use crate::statement::Source;
use crate::work::compiled;
use crate::{Database, Params, Sql};

impl Database {
    /// Prepares a subscription to the changes of some tables and materialized views.
    pub fn subscribe(&self, relations: impl IntoIterator<Item = impl Into<String>>) -> Subscribe {
        let names = relations.into_iter().map(Into::into).collect();
        self.subscribe_to(Ok(Followed::Stored(Target::Relations(names))))
    }

    /// Prepares a subscription to every table and materialized view in a schema, such as `public`,
    /// with those that are created later.
    pub fn subscribe_schema(&self, schema: impl Into<String>) -> Subscribe {
        self.subscribe_to(Ok(Followed::Stored(Target::Schema(schema.into()))))
    }

    /// Prepares a subscription to the result of a query, which may be any that a materialized view
    /// can have. Its relation is called `query`.
    ///
    /// It is computed by whoever reads the subscription, and leaves nothing in the database.
    pub fn subscribe_query(&self, sql: &(impl Sql + ?Sized), params: impl Params) -> Subscribe {
        self.subscribe_to(inlined(sql.source(), params).map(Followed::Query))
    }

    fn subscribe_to(&self, followed: Result<Followed>) -> Subscribe {
        Subscribe { opening: self.opening.clone(), followed, start: Start::default() }
    }

    /// The named consumers, in the order of their names. A user who is no admin gets only their own.
    pub fn consumers(&self) -> Result<Vec<ConsumerStatus>> {
        let mut all = self.opening.core()?.engine.store().consumers();
        let user = self.opening.restriction()?;
        all.retain(|it| user.as_ref().is_none_or(|user| user.owns_consumer(&it.name)));
        Ok(all)
    }

    /// Moves a named consumer that has no reader, forwards or as far back as the log is kept.
    pub fn move_consumer(&self, name: &str, position: Position) -> Result<()> {
        block_on(self.opening.with_consumer(name)?.engine.move_consumer(name, position))
    }

    /// Acknowledges all up to a position for a named consumer, from anywhere, whether or not it has a
    /// reader. An earlier position than its own does nothing.
    pub fn acknowledge(&self, consumer: &str, position: Position) -> Result<()> {
        block_on(self.opening.with_consumer(consumer)?.engine.acknowledge(consumer, position))
    }

    /// Has a named consumer that has no reader begin with a snapshot at its next start, whatever
    /// position it has stored. It may then name other relations.
    pub fn reset_consumer(&self, name: &str) -> Result<()> {
        block_on(self.opening.with_consumer(name)?.engine.reset_consumer(name))
    }

    /// Forgets a named consumer that has no reader, so that the log is no longer kept for it.
    pub fn drop_consumer(&self, name: &str) -> Result<()> {
        block_on(self.opening.with_consumer(name)?.engine.drop_consumer(name))
    }
}

fn inlined(sql: Source<'_>, params: impl Params) -> Result<String> {
    sql.bound()?;
    inline_arguments(sql.text, |names| sql.values(params.into_arguments(), names))
}

enum Followed {
    Stored(Target),
    Query(String),
}

/// A subscription that is yet to start. By default it gets the commits after its start.
///
/// A consumer stores no filter. Give it the same at each start.
#[must_use = "a subscription does nothing until it is started"]
pub struct Subscribe {
    opening: Arc<Opening>,
    /// Or the first thing that is wrong with it.
    followed: Result<Followed>,
    start: Start,
}

impl Subscribe {
    /// Makes it the named consumer `name`, which resumes after what it last acknowledged, also after
    /// a restart. A name has one reader at a time, and follows the same relations until it is reset.
    pub fn consumer(mut self, name: impl Into<String>) -> Self {
        self.start.consumer = Some(name.into());
        self
    }

    /// Begins with every row that exists, unless there is a position to resume from. The commits
    /// that follow have no gap or repeat.
    pub fn with_snapshot(mut self) -> Self {
        self.start.snapshot = true;
        self
    }

    /// Resumes after `position`, and moves a named consumer there. The log must still reach back that
    /// far, which a named consumer that has not acknowledged past it ensures.
    pub fn after(mut self, position: Position) -> Self {
        self.start.position = Some(position);
        self
    }

    /// Lets a named consumer that falls past retention go on, with each key's net change in place
    /// of the commits that it has missed. See [`ChangeSet::compacted_after`](super::ChangeSet::compacted_after).
    pub fn with_compaction(mut self) -> Self {
        self.start.compacts = true;
        self
    }

    /// Takes only these columns of a relation, in this order.
    pub fn columns(
        mut self,
        relation: &str,
        columns: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.selection(relation).columns = Some(columns.into_iter().map(Into::into).collect());
        self
    }

    /// Takes only the rows of a relation for which a SQL condition is true. An update that makes it
    /// true is an insert, and one that ends that is a delete. All conditions on a relation must hold.
    pub fn filter(mut self, relation: &str, condition: &str, params: impl Params) -> Self {
        match inlined(condition.source(), params) {
            Ok(condition) => self.selection(relation).conditions.push(condition),
            Err(error) => self.followed = self.followed.and(Err(error)),
        }
        self
    }

    /// Takes only these operations, and the snapshot if it has one.
    pub fn operations(mut self, operations: impl IntoIterator<Item = Operation>) -> Self {
        self.start.operations = Some(operations.into_iter().collect());
        self
    }

    /// Sets how long it is quiet before it gets a heartbeat. The default is a second, and with zero
    /// it gets none.
    pub fn heartbeat(mut self, interval: Duration) -> Self {
        self.start.heartbeat = interval;
        self
    }

    /// Starts it.
    pub fn start(self) -> Result<Subscription> {
        block_on(self.start_async())
    }

    /// [`Subscribe::start`] as a future.
    pub async fn start_async(self) -> Result<Subscription> {
        let Self { opening, followed, start } = self;
        let core =
            start.consumer.as_ref().map_or(opening.core(), |it| opening.with_consumer(it))?;
        let (engine, store) = (&core.engine, core.engine.store());
        let permit = |needs| {
            let identity = opening.identity().cloned();
            identity.map(|identity| Permit { identity, store: store.clone(), needs })
        };
        let (follower, permit) = match followed? {
            Followed::Stored(target) => {
                let is_schema = matches!(target, Target::Schema(_));
                let permit = |schemas: &[TableSchema]| {
                    let ids = schemas.iter().map(|it| it.definition().id).collect();
                    permit(if is_schema { Needs::Query } else { Needs::Followed(ids) })
                };
                let check = |schemas: &_| permit(schemas).map_or(Ok(()), |it| it.check(schemas));
                let follower = engine.follow(target, start, &check).await?;
                let permit = permit(follower.schemas());
                (follower, permit)
            }
            Followed::Query(sql) => {
                let (user, read) = (opening.restriction()?, Mutex::new(Vec::new()));
                let plan = |snapshot| {
                    let view = on_deep_stack(|| {
                        let draft = &mut Draft::default();
                        NewView::live(
                            &sql,
                            &Workspace::new(snapshot, draft)?.restricted(user.clone()),
                        )
                    });
                    let view = compiled(view.map_err(|error| error.at(None))?)?;
                    *read.lock() = view.sources().collect();
                    Ok(view)
                };
                (engine.follow_query(plan, start).await?, permit(Needs::Read(read.into_inner())))
            }
        };
        Ok(Subscription { follower, permit, ended: false, denied: None })
    }

    fn selection(&mut self, relation: &str) -> &mut Selection {
        self.start.selections.entry(relation.into()).or_default()
    }
}
