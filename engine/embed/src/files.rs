//! The model's files. Any other bytes would give other vectors, so they are refused.

use std::fs::File;
use std::io::{Error, ErrorKind, Read, Result};
use std::path::Path;

use ring::digest::{SHA256, digest};

pub(crate) const MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
pub(crate) const REVISION: &str = "1110a243fdf4706b3f48f1d95db1a4f5529b4d41";

pub(crate) const WEIGHTS: Pinned = Pinned {
    name: "model.safetensors",
    bytes: 90_868_376,
    sha256: "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
};
pub(crate) const TOKENIZER: Pinned = Pinned {
    name: "tokenizer.json",
    bytes: 466_247,
    sha256: "be50c3628f2bf5bb5e3a7f17b1f74611b2561a3a27eeab05e5aa30f411572037",
};

pub(crate) struct Pinned {
    pub name: &'static str,
    pub bytes: u64,
    pub sha256: &'static str,
}

impl Pinned {
    /// Its bytes, from a folder.
    pub fn read(&self, folder: &Path) -> Result<Vec<u8>> {
        let path = folder.join(self.name);
        let bytes = File::open(&path).and_then(|file| self.take(file));
        bytes.map_err(|cause| within(format!("cannot use {}", path.display()), cause))
    }

    /// Its bytes, from a source that is read for no more than one byte too many.
    pub fn take(&self, source: impl Read) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.bytes as usize + 1);
        source.take(self.bytes + 1).read_to_end(&mut bytes)?;
        if sha256(&bytes) != self.sha256 {
            let Self { name, bytes, sha256 } = self;
            let message = format!(
                "it is damaged, or is not the {name} of {MODEL}, which has {bytes} bytes and the SHA-256 {sha256}"
            );
            return Err(Error::new(ErrorKind::InvalidData, message));
        }
        Ok(bytes)
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    digest(&SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(crate) fn within(context: String, cause: Error) -> Error {
    Error::new(cause.kind(), format!("{context}: {cause}"))
}
