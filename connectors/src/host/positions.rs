//! Where each source has got to, in an ordinary table, so that it commits with the rows.
//!
//! A source names its own parts: a partition's offset, say, or the slot that it made.

use std::collections::BTreeMap;

use freshetdb::{Database, Result, Transaction};

use super::Task;

const TABLE: &str = "freshet.source_positions";

impl Task {
    /// The stored position of each part. Call it before the transactions that store one, since it
    /// creates the table.
    pub fn positions(&self) -> Result<BTreeMap<String, String>> {
        let database = self.database();
        if !database.table_exists(TABLE)? {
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
}

/// Deletes the positions of sources that the catalog has forgotten.
pub(super) fn sweep(database: &Database) -> Result<()> {
    if !database.table_exists(TABLE)? {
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
