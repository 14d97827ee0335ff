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
        let advice = match self.medium {
            Medium::Database => "Restore the database from a backup",
            Medium::Backup => "Use another backup",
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
