//! What a sink keeps in the database, as JSON in the parts of a position.

use ring::rand::{SecureRandom, SystemRandom};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::host::{Failure, Task};
use crate::kafka::Result;

pub fn load<T: DeserializeOwned>(task: &Task, part: &str) -> Result<Option<T>> {
    let text = task.positions()?.remove(part);
    text.map(|text| serde_json::from_str(&text).map_err(|_| tampered(part))).transpose()
}

pub fn store(task: &Task, part: &str, value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string(value).expect("the keys of its maps are text or numbers");
    Ok(task.record(part, &text)?)
}

pub fn tampered(part: &str) -> Failure {
    Failure::Lasting(format!(
        "its \"{part}\" in freshet.source_positions cannot be read. Drop the sink and create it again"
    ))
}

/// A word that nothing else has, in any database.
pub fn unique_word() -> Result<String> {
    let mut random = [0; 16];
    let unlucky = |_| Failure::Passing("the system gives no random numbers".into());
    SystemRandom::new().fill(&mut random).map_err(unlucky)?;
    Ok(format!("{:032x}", u128::from_be_bytes(random)))
}
