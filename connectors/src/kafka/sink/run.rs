//! Whose position Kafka has.
//!
//! A copy of a database's folder has the same transactional id, and positions that look like the
//! original's. So each run signs its positions with a word of its own, which it stores first.

use freshetdb::Position;

use super::stored;
use crate::host::{Failure, Task};
use crate::kafka::Result;
use crate::kafka::client::Producer;

/// The words that a position in Kafka may bear, oldest first.
const PART: &str = "runs";
const MAX_WORDS: usize = 32;

pub struct Run {
    word: String,
}

impl Run {
    /// Also gives the position that Kafka has, unless another database put that there.
    pub fn begin(task: &Task, producer: &mut Producer) -> Result<(Self, Option<Position>)> {
        let (word, committed) = (stored::unique_word()?, producer.position()?);
        if !producer.is_transactional() {
            return Ok((Self { word }, None));
        }
        let mut words: Vec<String> = stored::load(task, PART)?.unwrap_or_default();
        let (position, signer) = committed.as_ref().and_then(|text| text.split_once(' ')).unzip();
        if let Some(signer) = signer {
            // The runs before that one can have nothing there any more.
            let place = words.iter().position(|word| word == signer).ok_or_else(overtaken)?;
            words.drain(..place);
        }
        // A broker that keeps no position, or is slow to, never says which can go.
        if words.len() >= MAX_WORDS {
            words.remove(1);
        }
        words.push(word.clone());
        stored::store(task, PART, &words)?;
        task.make_durable()?;
        Ok((Self { word }, position.and_then(|text| text.parse().ok())))
    }

    pub fn sign(&self, position: Position) -> String {
        format!("{position} {}", self.word)
    }
}

fn overtaken() -> Failure {
    Failure::Lasting(
        "another copy of this database has written to the topic since this one did, or this one was restored. Drop the sink, and create it again with an empty topic".into(),
    )
}
