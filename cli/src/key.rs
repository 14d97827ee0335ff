//! Where keys come from: a file or the environment. Never an argument, which other users can see.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;
use freshetdb::EncryptionKey;

use crate::Result;

const MAX_FILE_BYTES: usize = 4096;

/// The key of a database or a backup.
#[derive(Args)]
pub struct Key {
    /// A file with the password. Or set FRESHET_PASSWORD
    #[arg(long, value_name = "FILE", conflicts_with = "key_file")]
    password_file: Option<PathBuf>,
    /// A file with a raw key, as 64 hexadecimal digits. Or set FRESHET_KEY
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

/// The key that is to replace another.
#[derive(Args)]
pub struct NewKey {
    /// A file with the new password. Or set FRESHET_NEW_PASSWORD
    #[arg(long, value_name = "FILE", conflicts_with = "new_key_file")]
    new_password_file: Option<PathBuf>,
    /// A file with the new raw key. Or set FRESHET_NEW_KEY
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
}

impl Key {
    /// How to give one, for a message.
    pub const SOURCES: &str = "FRESHET_PASSWORD, FRESHET_KEY, --password-file or --key-file";

    pub fn read(&self) -> Result<Option<EncryptionKey>> {
        find([&self.password_file, &self.key_file], ["FRESHET_PASSWORD", "FRESHET_KEY"])
    }
}

impl NewKey {
    pub fn read(&self) -> Result<EncryptionKey> {
        let files = [&self.new_password_file, &self.new_key_file];
        let key = find(files, ["FRESHET_NEW_PASSWORD", "FRESHET_NEW_KEY"])?;
        Ok(key.ok_or(
            "give the new key in FRESHET_NEW_PASSWORD, FRESHET_NEW_KEY, --new-password-file or --new-key-file",
        )?)
    }
}

/// Each pair is a place for a password, and one for a raw key. A file goes before the environment.
fn find(files: [&Option<PathBuf>; 2], variables: [&str; 2]) -> Result<Option<EncryptionKey>> {
    let (source, secret, is_password) = match (files, variables.map(env::var_os)) {
        ([Some(path), _] | [_, Some(path)], _) => {
            (path.display().to_string(), line_of(path)?, files[0].is_some())
        }
        (_, [Some(_), Some(_)]) => {
            return Err(format!("both {} are set. Unset one", variables.join(" and ")).into());
        }
        (_, [Some(password), None]) => (variables[0].into(), password.into_encoded_bytes(), true),
        (_, [None, Some(digits)]) => (variables[1].into(), digits.into_encoded_bytes(), false),
        (_, [None, None]) => return Ok(None),
    };
    // To take this for no key would make a plain database where an encrypted one was meant.
    if secret.is_empty() {
        return Err(format!("{source} is empty").into());
    } else if is_password {
        return Ok(Some(EncryptionKey::password(secret)));
    }
    Ok(Some(EncryptionKey::from_hex(secret).map_err(|error| format!("{source}: {error}"))?))
}

/// A file's bytes, less a line ending. They are read into one buffer, which the key will wipe.
fn line_of(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(2 * MAX_FILE_BYTES);
    let read = File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| format!("cannot read {}: {cause}", path.display()))? > MAX_FILE_BYTES {
        let path = path.display();
        return Err(format!("{path} is over the limit of {MAX_FILE_BYTES} bytes for a key").into());
    }
    if bytes.pop_if(|last| *last == b'\n').is_some() {
        bytes.pop_if(|last| *last == b'\r');
    }
    Ok(bytes)
}
