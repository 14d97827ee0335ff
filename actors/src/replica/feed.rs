//! The primary's end of a link to a replica in another process. It answers one request at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use freshet_storage::disk::shipping::{ANSWER_BYTES, Received, Request, encode_answer, ship};
use freshet_storage::{Commit, Error, Piece, PieceCursor, Position, Result, Version, error};

use super::Primary;
use super::local::Seed;
use crate::{Engine, block_on, block_on_for};

/// With nothing to send, it says so after this long, so that each end soon notices if the other has gone.
const LONGEST_SILENCE: Duration = Duration::from_millis(250);

/// Serves one replica.
pub struct ReplicaFeed {
    engine: Arc<Engine>,
    seed: Option<Seed>,
    following: Option<Following>,
}

struct Following {
    log: Box<dyn Primary>,
    durable: Version,
    /// What the replica had when it came, which is not sent again.
    received: Received,
    unsent: VecDeque<Arc<Commit>>,
    /// How far it is in the first of those.
    place: usize,
    rows: PieceCursor,
}

fn out_of_turn() -> Error {
    error!(Stopped, "the replica's link has been broken")
}

impl ReplicaFeed {
    /// One that has had no request.
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, seed: None, following: None }
    }

    /// The answer to a request, which may be a refusal. It blocks on files.
    pub fn answer(&mut self, request: &[u8], is_allowed: Result<()>) -> Vec<u8> {
        let answer = is_allowed.and_then(|()| self.perform(Request::decode(request)?));
        encode_answer(answer.inspect_err(|_| self.following = None))
    }

    fn perform(&mut self, request: Request) -> Result<Vec<u8>> {
        match request {
            Request::Seed => {
                let size = self.seed.insert(self.engine.stage_seed()?).file.size()?;
                Ok(size.to_le_bytes().into())
            }
            Request::Read(offset) => {
                self.seed.as_ref().ok_or_else(out_of_turn)?.file.read(offset, ANSWER_BYTES)
            }
            Request::Follow { name, epoch, durable, received } => {
                self.following = None;
                let log = self.engine.serve(&name, Position::new(epoch, durable))?;
                let (unsent, place, rows) = Default::default();
                self.following = Some(Following { log, durable, received, unsent, place, rows });
                self.seed = None;
                Ok(Vec::new())
            }
            Request::Next(durable) => {
                self.following.as_mut().ok_or_else(out_of_turn)?.next(durable)
            }
            Request::Leave => {
                let following = self.following.take().ok_or_else(out_of_turn)?;
                block_on(following.log.leave()).map(|()| Vec::new())
            }
        }
    }
}

impl Following {
    fn next(&mut self, durable: Version) -> Result<Vec<u8>> {
        if durable > self.durable {
            block_on(self.log.acknowledge(durable))?;
            self.durable = durable;
        }
        if self.unsent.is_empty() {
            let commits = block_on_for(self.log.next(), LONGEST_SILENCE).transpose()?;
            self.unsent.extend(commits.into_iter().flatten());
            self.unsent.retain(|commit| commit.version > self.received.version);
        }
        let mut answer = Vec::new();
        while answer.len() < ANSWER_BYTES
            && let Some(commit) = self.unsent.front().cloned()
        {
            self.ship_piece(&commit, &mut answer)?;
        }
        Ok(answer)
    }

    /// Rows go last, as they do in a commit that is read from a file, so each piece has one place.
    fn ship_piece(&mut self, commit: &Commit, answer: &mut Vec<u8>) -> Result<()> {
        let pieces = &commit.pieces;
        let piece = match pieces.others().nth(self.place) {
            Some(other) => std::borrow::Cow::Borrowed(other),
            None => loop {
                let piece = self.rows.next(pieces, |_| true)?.expect("its pieces are counted");
                if matches!(*piece, Piece::Rows(_)) {
                    break piece;
                }
            },
        };
        self.place += 1;
        let is_last = self.place == pieces.len();
        if self.place > self.received.pieces {
            ship(commit, &piece, is_last, answer)?;
        }
        if is_last {
            (self.place, self.rows, self.received.pieces) = Default::default();
            self.unsent.pop_front();
        }
        Ok(())
    }
}
