//! The names that a sink uses in Kafka. It settles them at its first run, so that a relation keeps
//! its topic when it is renamed.

use freshetdb::TableSchema;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use super::options::Options;
use crate::host::{Failure, Task};
use crate::kafka::Result;

const PART: &str = "names";

pub struct Topics {
    /// The transactional id. No other sink has it, in any database.
    pub id: String,
    /// Each relation's id and topic. There is at least one.
    all: Vec<(u64, String)>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    id: String,
    /// Each one's id, schema and name.
    relations: Vec<(u64, String, String)>,
}

impl Topics {
    pub fn settle(task: &Task, options: &Options, relations: &[String]) -> Result<Self> {
        let stored =
            task.positions()?.remove(PART).map(|text| serde_json::from_str::<Stored>(&text));
        let is_new = stored.is_none();
        let stored = match stored {
            None => Stored::new(task.database().subscribe(relations).start()?.schemas())?,
            Some(stored) => {
                stored.ok().filter(|it| !it.relations.is_empty()).ok_or_else(tampered)?
            }
        };
        let mut all = Vec::<(u64, String)>::new();
        for (id, schema, table) in &stored.relations {
            let refusal = |cause| Failure::Lasting(format!("the topic of \"{table}\": {cause}"));
            let topic = options.topic_of(schema, table).map_err(refusal)?;
            if all.iter().any(|(other, taken)| other != id && *taken == topic) {
                return Err(refusal(format!("another relation has {topic}. Add {{schema}} to it")));
            }
            all.push((*id, topic));
        }
        if is_new {
            let text = serde_json::to_string(&stored).expect("it has no map");
            let mut transaction = task.database().begin()?;
            task.store_position(&mut transaction, PART, Some(&text))?;
            transaction.commit()?;
        }
        task.make_durable()?;
        Ok(Self { id: stored.id, all })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|(_, topic)| &**topic)
    }

    pub fn first(&self) -> &str {
        &self.all[0].1
    }

    pub fn of(&self, relation: u64) -> Result<&str> {
        self.all.iter().find(|(id, _)| *id == relation).map(|(_, it)| &**it).ok_or_else(tampered)
    }
}

impl Stored {
    fn new(relations: &[TableSchema]) -> Result<Self> {
        let mut random = [0; 16];
        let unlucky = |_| Failure::Passing("the system gives no random numbers".into());
        SystemRandom::new().fill(&mut random).map_err(unlucky)?;
        let named =
            |it: &TableSchema| (it.id(), it.name_parts().0.into(), it.name_parts().1.into());
        Ok(Self {
            id: format!("freshet-{:032x}", u128::from_be_bytes(random)),
            relations: relations.iter().map(named).collect(),
        })
    }
}

fn tampered() -> Failure {
    Failure::Lasting(format!(
        "its \"{PART}\" in freshet.source_positions cannot be read. Drop the sink and create it again"
    ))
}
