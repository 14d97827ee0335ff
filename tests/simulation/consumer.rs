//! A named consumer whose copy outlives every crash, as one in another system would.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use freshetdb::{ChangeSet, Database, ErrorKind, Position, Result, Subscription, Version};

use super::disk::Call;
use super::model::LASTING;
use super::steps::assert_same;
use super::world::World;
use crate::mirror::Mirror;

const NAME: &str = "copy";

#[derive(Default)]
pub struct Consumer {
    subscription: Option<Subscription>,
    copy: Mirror,
    /// Where the copy stands.
    position: Option<Position>,
    /// A hash of the changes at each position that it has seen.
    seen: BTreeMap<Version, u64>,
    /// Whether a failure of the disk can have stopped a flow. Its view is then filled anew, and
    /// its consumers are told that they have lost their place.
    may_be_lost: bool,
}

fn hash(parts: &[ChangeSet]) -> u64 {
    let changes = parts.iter().flat_map(ChangeSet::changes);
    let (mut lines, mut hasher) =
        (Vec::from_iter(changes.map(|c| format!("{c:?}"))), DefaultHasher::new());
    lines.sort();
    lines.hash(&mut hasher);
    hasher.finish()
}

impl World {
    pub fn disconnect(&mut self) {
        self.consumer.subscription = None;
    }

    /// Brings the copy up to date, and checks it.
    pub fn follow(&mut self, db: &Database) -> Result<()> {
        let outcome = self.catch_up(db).inspect_err(|_| self.disconnect());
        let is_lost = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::PositionLost);
        // A flow that stops in a replay costs its consumers their place with no further crash.
        if is_lost && db.recovery().replayed > 0 {
            self.note_threats_to_flows();
        }
        if is_lost && self.consumer.may_be_lost {
            self.note("a stopped flow cost the consumer its place");
            self.move_cursor(db, || db.drop_consumer(NAME))?;
            self.consumer.position = None;
            return self.follow(db);
        }
        outcome
    }

    /// Notes the failures of this process that a flow may not outlive.
    pub fn note_threats_to_flows(&mut self) {
        let machine = self.disk.machine();
        let is_threat = |(call, file): &(Call, String)| {
            matches!(call, Call::Open | Call::Read) || file.ends_with(".spill")
        };
        self.consumer.may_be_lost |= !machine.is_halted && machine.failures.iter().any(is_threat);
    }

    /// Runs something that may take a version, and changes no row.
    fn move_cursor<T>(&mut self, db: &Database, run: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outcome, model) = (run(), self.model(self.latest()).clone());
        match &outcome {
            Err(error) if error.kind() == ErrorKind::UnknownOutcome => {
                self.commit(model, || outcome)
            }
            _ if db.version() > self.latest() => self.commit(model, || Ok(())).and(outcome),
            _ => outcome,
        }
    }

    fn catch_up(&mut self, db: &Database) -> Result<()> {
        if !self.model(self.latest()).has_schema {
            return Ok(());
        }
        let mut subscription = match self.consumer.subscription.take() {
            Some(subscription) => subscription,
            None => {
                // It resumes exactly where its copy stands, or at what it last acknowledged.
                let mut start = db.subscribe(LASTING).consumer(NAME).with_snapshot();
                if let Some(position) = self.consumer.position.filter(|_| self.random.bool()) {
                    start = start.after(position);
                }
                self.move_cursor(db, || start.start())?
            }
        };
        let (mut parts, mut last) = (Vec::new(), None);
        for part in subscription.catch_up() {
            parts.push(part?);
            if let Some(position) = parts[parts.len() - 1].position() {
                self.take(position, &parts);
                last = parts.drain(..).next_back();
            }
        }
        let position = subscription.position().expect("a snapshot has ended");
        self.consumer.position = Some(position);
        self.durable = self.durable.max(position.version());
        for relation in LASTING {
            let expected = self.model(self.latest()).lines(relation).unwrap();
            let found = self.consumer.copy.lines(relation);
            assert_same(&found, &expected, format_args!("the copy of {relation}"));
        }
        self.consumer.subscription = Some(subscription);
        match last.filter(|_| self.random.u8(..3) > 0) {
            Some(last) => self.move_cursor(db, || last.ack()),
            None => Ok(()),
        }
    }

    /// Takes a whole commit or snapshot. From now on, no crash may take it back.
    fn take(&mut self, position: Position, parts: &[ChangeSet]) {
        let (version, is_snapshot) = (position.version(), parts[0].begins_snapshot());
        self.durable = self.durable.max(version);
        let stands_at = self.consumer.position.map(Position::version);
        if !is_snapshot && stands_at.is_some_and(|stands_at| version <= stands_at) {
            let seen = self.consumer.seen.get(&version);
            // What a stopped view gave with its refresh, a replay gives in the commits before that.
            let is_same = seen == Some(&hash(parts)) || self.consumer.may_be_lost;
            assert!(is_same, "version {version} has other changes than it had");
            return self.note("a commit was delivered again");
        }
        // After a reopen, a stopped view's gap begins at its last step, which may be before some
        // commits that had positions. Those come again with none.
        let new = parts.iter().filter(|part| is_snapshot || Some(part.version()) > stands_at);
        new.for_each(|part| self.consumer.copy.apply(part));
        self.consumer.seen.insert(version, hash(parts));
        self.consumer.position = Some(position);
        self.note(if is_snapshot { "a snapshot was delivered" } else { "a commit was delivered" });
    }
}
