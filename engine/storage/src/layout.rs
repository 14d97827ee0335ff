//! How a relation's rows are laid out in segments.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::stored::stored_as;
use crate::{ColumnId, Error, Result, error};

/// A table's own choices. What it leaves open is the database's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// The order of its rows.
    pub profile: Profile,
    /// What guards its blocks.
    #[serde(default, with = "crate::stored")]
    pub checksum: Option<Checksum>,
    /// What shrinks its blocks.
    #[serde(default, with = "crate::stored")]
    pub compression: Option<Compression>,
}

/// The order of the rows in a segment, which decides what a scan can skip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Profile {
    /// As they were written.
    #[default]
    Plain,
    /// By this column, which is a time.
    Timeseries(ColumnId),
    /// Along a curve through the centres of this column, which is a geometry.
    Spatial(ColumnId),
}

/// What guards each block of a segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checksum {
    /// CRC32C, of 32 bits.
    #[default]
    Crc32c,
    /// XXH3, of 128 bits.
    Xxh3,
    /// The first 128 bits of SHAKE-256.
    Shake256,
}

/// What shrinks each block of a segment, once it is encoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Nothing.
    None,
    /// LZ4, which is the faster.
    #[default]
    Lz4,
    /// Zstandard, which is the smaller.
    Zstd,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Checksum")]
enum ChecksumOnDisk {
    Crc32c,
    Xxh3,
    Shake256,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Compression")]
enum CompressionOnDisk {
    None,
    Lz4,
    Zstd,
}

stored_as!(Checksum, ChecksumOnDisk);
stored_as!(Compression, CompressionOnDisk);

impl FromStr for Checksum {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match &*name.to_ascii_lowercase() {
            "crc32c" => Ok(Self::Crc32c),
            "xxh3" | "xxh3-128" => Ok(Self::Xxh3),
            "shake256" | "shake-256" => Ok(Self::Shake256),
            _ => Err(error!(
                InvalidArgument,
                "a checksum is crc32c, xxh3 or shake256, and not {name:?}"
            )),
        }
    }
}

impl FromStr for Compression {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match &*name.to_ascii_lowercase() {
            "none" => Ok(Self::None),
            "lz4" => Ok(Self::Lz4),
            "zstd" => Ok(Self::Zstd),
            _ => {
                Err(error!(InvalidArgument, "a compression is none, lz4 or zstd, and not {name:?}"))
            }
        }
    }
}

/// How a database writes segments.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SegmentSettings {
    /// For a table that names none.
    pub checksum: Checksum,
    /// For a table that names none.
    pub compression: Compression,
    /// The most rows in one.
    pub rows: usize,
    /// Compaction merges this many neighbours of about one size. It is at least 2.
    pub merge_count: usize,
}

impl Default for SegmentSettings {
    fn default() -> Self {
        let (checksum, compression) = Default::default();
        Self { checksum, compression, rows: 1 << 20, merge_count: 4 }
    }
}
