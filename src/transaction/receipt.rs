//! What a commit came to.

use freshet_storage::{Diverted, Version};

/// What became of a transaction. A stream decides on its rows only at the commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The commit's version.
    pub version: Version,
    /// Its rows that were behind a stream's watermark, and went to that stream's late rows.
    pub late_rows: u64,
    /// Its rows that a stream dropped for their key.
    pub duplicates: u64,
}

impl Receipt {
    pub(crate) fn new(version: Version, Diverted { late, duplicates }: Diverted) -> Self {
        Self { version, late_rows: late, duplicates }
    }
}
