//! The whole database as bytes, for admins: a backup, or the answers that keep a replica.

use std::fs::File;
use std::io::{self, Read};

use freshetdb::Version;
use pgwire::messages::copy::CopyDone;

use super::{begin_output, send};
use crate::server::connection::Connection;
use crate::server::fault::{Fault, Result, fault};
use crate::server::values::Form;

const CHUNK_BYTES: u64 = 64 << 10;

fn unstaged(cause: io::Error) -> Fault {
    fault!("58030", "cannot stage the backup: {cause}")
}

impl Connection<'_> {
    /// A backup is made whole in a private folder, so a slow client holds nothing of the database.
    pub fn send_backup(&mut self) -> Result<Version> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = builder.prefix("freshet-backup").tempdir().map_err(unstaged)?;
        let path = folder.path().join("backup");
        let version = self.database.backup(&path)?;
        self.send_bytes(File::open(path).map_err(unstaged)?).map(|()| version)
    }

    pub fn answer_replica(&mut self, request: &[u8]) -> Result<()> {
        let feed = match &mut self.feed {
            Some(feed) => feed,
            none => none.insert(self.database.feed_replica()?),
        };
        let answer = feed.answer(request);
        self.send_bytes(&answer[..])
    }

    fn send_bytes(&mut self, mut bytes: impl Read) -> Result<()> {
        begin_output(self.wire, Form::Binary, 0)?;
        let mut chunk = Vec::new();
        while bytes.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk).map_err(unstaged)? > 0 {
            if self.token.is_canceled() {
                return Err(Fault::canceled());
            }
            send(self.wire, &mut chunk)?;
        }
        self.wire.send(CopyDone::new())
    }
}
