//! The names that a sink uses in Kafka. It settles them at its first run, so that a relation keeps
//! its topic when it is renamed.
//!
//! Changes mean nothing without the snapshot before them. So once the sink has committed, it takes no
//! other topic for one of its own, whether by another name or made anew.

use freshetdb::TableSchema;
use serde::{Deserialize, Serialize};

use super::options::Options;
use super::stored;
use crate::host::{Failure, Task};
use crate::kafka::Result;
use crate::kafka::client::Cluster;

const NAMES: &str = "names";
/// The topics that the snapshot went to.
const TOPICS: &str = "topics";

pub struct Topics {
    /// The transactional id. No other sink has it, in any database.
    pub id: String,
    /// There is at least one.
    all: Vec<Topic>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Topic {
    relation: u64,
    pub name: String,
    /// There is none until it has been found, or if the broker gives none.
    id: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Names {
    id: String,
    /// Each one's id, schema and name.
    relations: Vec<(u64, String, String)>,
}

impl Topics {
    pub fn settle(task: &Task, options: &Options, relations: &[String]) -> Result<Self> {
        let names = stored::load::<Names>(task, NAMES)?;
        let is_new = names.is_none();
        let names = match names {
            None => Names::new(task.database().subscribe(relations).start()?.schemas())?,
            Some(names) if names.relations.is_empty() => return Err(stored::tampered(NAMES)),
            Some(names) => names,
        };
        let mut all = Vec::<Topic>::new();
        for (relation, schema, table) in &names.relations {
            let refusal = |cause| Failure::Lasting(format!("the topic of \"{table}\": {cause}"));
            let name = options.topic_of(schema, table).map_err(refusal)?;
            if all.iter().any(|other| other.relation != *relation && other.name == name) {
                return Err(refusal(format!("another relation has {name}. Add {{schema}} to it")));
            }
            all.push(Topic { relation: *relation, name, id: None });
        }
        if is_new {
            stored::store(task, NAMES, &names)?;
        }
        task.make_durable()?;
        Ok(Self { id: names.id, all })
    }

    /// With `may_create`, a broker that creates topics on demand does so.
    pub fn find(&mut self, cluster: &mut Cluster, may_create: bool) -> Result<()> {
        for Topic { name, id, .. } in &mut self.all {
            id.clone_from(&cluster.persist(|cluster| cluster.topic(name, may_create))?.id);
        }
        Ok(())
    }

    /// Checks that they are those that the snapshot went to, as far as they have been found.
    pub fn check(&self, task: &Task) -> Result<()> {
        let before: Vec<Topic> = stored::load(task, TOPICS)?.unwrap_or_default();
        before.iter().zip(&self.all).try_for_each(|(was, is)| was.check(&is.name, is.id.as_deref()))
    }

    pub fn store(&self, task: &Task) -> Result<()> {
        if stored::load::<Vec<Topic>>(task, TOPICS)?.as_ref() == Some(&self.all) {
            return Ok(());
        }
        stored::store(task, TOPICS, &self.all)
    }

    pub fn first(&self) -> &str {
        &self.all[0].name
    }

    pub fn of(&self, relation: u64) -> Result<&Topic> {
        self.all.iter().find(|it| it.relation == relation).ok_or_else(|| stored::tampered(NAMES))
    }
}

impl Topic {
    /// Checks that another is the same.
    pub fn check(&self, name: &str, id: Option<&str>) -> Result<()> {
        let fault = if name != self.name {
            format!(
                "it has sent its snapshot to {}, so {name} would get only the later changes. Set the option \"topic\" back, or drop the sink and create it again",
                self.name
            )
        } else if self.id.as_deref().zip(id).is_some_and(|(was, is)| was != is) {
            format!(
                "the topic {name} has been made anew, or is in another cluster, so it lacks what the sink has sent. Drop the sink and create it again"
            )
        } else {
            return Ok(());
        };
        Err(Failure::Lasting(fault))
    }
}

impl Names {
    fn new(relations: &[TableSchema]) -> Result<Self> {
        let named =
            |it: &TableSchema| (it.id(), it.name_parts().0.into(), it.name_parts().1.into());
        Ok(Self {
            id: format!("freshet-{}", stored::unique_word()?),
            relations: relations.iter().map(named).collect(),
        })
    }
}
