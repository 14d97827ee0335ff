//! Where each source has got to, in an ordinary table, so that it commits with the rows.
//!
//! A source names its own parts: a partition's offset, say, or the slot that it made.

use std::collections::BTreeMap;

use freshetdb::{Database, Result, Transaction};

use super::Task;

const TABLE: &str = "freshet.source_positions";

/// A consumer's name that goes on with a sink's id is that sink's.
const CONSUMER: &str = "freshet.sink.";

impl Task {
    /// The name of a sink's consumer. Any other that it needs adds a dot and a word to that.
    pub fn consumer(&self) -> String {
        format!("{CONSUMER}{}", self.connector().id)
    }

    /// The stored position of each part. Call it before the transactions that store one, since it
    /// creates the table.
    pub fn positions(&self) -> Result<BTreeMap<String, String>> {
        let database = self.database();
        if database.table(TABLE)?.is_none() {
            database.execute_script(
                "CREATE SCHEMA IF NOT EXISTS freshet;
                 CREATE TABLE IF NOT EXISTS freshet.source_positions
                     (source INTEGER, part TEXT, position TEXT NOT NULL, PRIMARY KEY (source, part))",
            )?;
        }
        let all = "SELECT part, position FROM freshet.source_positions WHERE source = $1";
        Ok(database.query_as(all, (self.connector().id,))?.into_iter().collect())
    }

    /// Sets a part's position, or removes it, if and when the transaction commits.
    pub fn store_position(
        &self,
        transaction: &mut Transaction,
        part: &str,
        position: Option<&str>,
    ) -> Result<()> {
        let source = self.connector().id;
        match position {
            Some(position) => transaction.execute(
                "INSERT OR REPLACE INTO freshet.source_positions VALUES ($1, $2, $3)",
                (source, part, position),
            ),
            None => transaction.execute(
                "DELETE FROM freshet.source_positions WHERE source = $1 AND part = $2",
                (source, part),
            ),
        }
        .map(drop)
    }

    /// Sets a part's position in a commit of its own, which is no progress, and which an ALTER does
    /// not hold back.
    pub fn record(&self, part: &str, position: &str) -> Result<()> {
        let mut transaction = self.database().begin()?;
        self.store_position(&mut transaction, part, Some(position))?;
        transaction.commit().map(drop)
    }
}

/// Deletes the positions and the consumers of connectors that the catalog has forgotten.
pub(super) fn sweep(database: &Database) -> Result<()> {
    let (consumers, connectors) = (database.consumers()?, database.connectors()?);
    for consumer in consumers.iter().filter(|consumer| !consumer.is_connected) {
        let rest = consumer.name.strip_prefix(CONSUMER);
        let sink = rest.and_then(|rest| rest.split('.').next()?.parse::<u64>().ok());
        if sink.is_some_and(|sink| connectors.iter().all(|connector| connector.id != sink)) {
            // Another sweep may have come first, and the next one tries again.
            _ = database.drop_consumer(&consumer.name);
        }
    }
    if database.table(TABLE)?.is_none() {
        return Ok(());
    }
    // In this order, a source that is created meanwhile is not taken for one that has gone.
    let sources: Vec<u64> =
        database.query_as("SELECT DISTINCT source FROM freshet.source_positions", ())?;
    let connectors = database.connectors()?;
    for source in sources {
        if connectors.iter().all(|connector| connector.id != source) {
            database
                .execute("DELETE FROM freshet.source_positions WHERE source = $1", (source,))?;
        }
    }
    Ok(())
}
