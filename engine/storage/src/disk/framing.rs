//! What the bytes of one file are bound to, and how its errors read.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::keyring::Keyring;
use crate::{Error, error};

/// What a file of frames is.
#[derive(Clone, Copy)]
pub(super) enum Medium {
    /// One of the files in a database's folder.
    Database,
    Backup,
}

impl Medium {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Database => "file",
            Self::Backup => "backup",
        }
    }

    pub fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Database => b"FRESHET\n",
            Self::Backup => b"FRESHBK\n",
        }
    }
}

#[derive(Clone)]
pub(super) struct Framing {
    pub medium: Medium,
    pub path: PathBuf,
    /// Names the file and its database. It goes into every checksum and every tag, so that bytes
    /// from anywhere else, a user's text among them, cannot pass for the file's own.
    pub label: String,
    pub keyring: Option<Arc<Keyring>>,
    pub compresses: bool,
}

impl Framing {
    pub fn seed(&self) -> u32 {
        crc32c::crc32c(self.label.as_bytes())
    }

    /// The associated data of a ciphertext: its file, its place there, and what describes it.
    pub fn context(&self, offset: u64, header: &[u8]) -> Vec<u8> {
        [self.label.as_bytes(), &[0], &offset.to_le_bytes(), header].concat()
    }

    pub fn damaged(&self, how: impl Display) -> Error {
        // Only some files hold what nothing else can give back.
        let advice = match (self.medium, self.path.extension().and_then(|ending| ending.to_str())) {
            (Medium::Backup, _) => "Use another backup",
            (_, Some("state")) => "No row is lost: a view can be dropped and created again",
            (_, Some("timeline")) => "No row is lost: opening with history=0 gives up the history",
            (_, Some("spill")) => "No committed row is in it",
            (_, Some("index")) => {
                "No row is lost: drop the index or the foreign key, run CHECKPOINT, and create it again"
            }
            (_, Some(ending)) if ending.starts_with("view") => {
                "No row is lost: a consumer can start again from a snapshot"
            }
            (_, Some("segment" | "deletes")) => {
                "If it is a view's, drop the view and create it again. If not, restore the database from a backup"
            }
            _ => "Restore the database from a backup",
        };
        error!(Corrupt, "{} is damaged: {how}. {advice}", self.path.display())
    }

    /// The error for a ciphertext that does not decrypt.
    pub fn forged(&self, offset: u64) -> Error {
        self.damaged(format_args!("it fails authentication at byte {offset}"))
    }
}

/// The error for a call that the operating system refused.
pub(super) fn failed(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| error!(Io, "cannot {verb} {}: {cause}", path.display())
}
