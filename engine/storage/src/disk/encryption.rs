//! The keyring of a folder: making it, unlocking it and replacing it.
//!
//! It is written before any other file, and every frame says whether it is encrypted. So a database
//! that loses its keyring is damaged, and cannot pass for a plain one or an empty one.

use std::fmt::Display;
use std::sync::Arc;

use super::keyring::{Keyring, not_encrypted};
use super::{EncryptionKey, FileName, Folder};
use crate::{Result, error};

impl Folder {
    /// The same folder, reading and writing under its keyring. If it holds nothing yet and there is
    /// a key, it gets a keyring.
    pub fn unlock(self, key: Option<&EncryptionKey>) -> Result<Self> {
        let keyring = match key {
            _ if self.has(FileName::Keyring)? => {
                let keyring = Keyring::unlock(&self.read_keyring()?, key, self.display())?;
                // A rotation that was cut short leaves the data keys under a key that was given up.
                if self.has(FileName::NewKeyring)? {
                    self.remove(FileName::NewKeyring)?;
                }
                keyring
            }
            None => return Ok(self),
            Some(_) if self.holds_database()? => {
                self.verify(FileName::Manifest)?;
                return Err(not_encrypted(self.display()));
            }
            Some(key) => {
                let keyring = Keyring::new(key)?;
                self.store_keyring(&keyring.wrapped())?;
                keyring
            }
        };
        Ok(self.with_keyring(Some(Arc::new(keyring))))
    }

    /// Refuses any key but the one that would unlock it now. `name` is what messages call it.
    pub fn check_key(&self, key: Option<&EncryptionKey>, name: impl Display) -> Result<()> {
        match (self.keyring(), key) {
            (Some(keyring), _) => Keyring::unlock(&keyring.wrapped(), key, name).map(drop),
            (None, Some(_)) => Err(not_encrypted(name)),
            (None, None) => Ok(()),
        }
    }

    /// Makes `key` the one that unlocks it, and encrypts under a fresh data key from now on.
    pub fn rotate_key(&self, key: &EncryptionKey, name: impl Display) -> Result<()> {
        let keyring = self.keyring().ok_or_else(|| not_encrypted(name))?;
        keyring.rotate(key, |wrapped| self.store_keyring(wrapped))
    }

    /// Whether the database has a key.
    pub fn is_encrypted(&self) -> bool {
        self.keyring().is_some()
    }

    /// Encrypts bytes that are to lie at `offset` of a file, if the database has a key.
    pub(crate) fn encrypt(&self, name: FileName, offset: u64, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let Some(keyring) = self.keyring() else { return Ok(bytes) };
        keyring.encrypt(&self.framing(name).context(offset, &[]), bytes)
    }

    /// Undoes [`Folder::encrypt`].
    pub(crate) fn decrypt(&self, name: FileName, offset: u64, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let Some(keyring) = self.keyring() else { return Ok(bytes) };
        let framing = self.framing(name);
        keyring.decrypt(&framing.context(offset, &[]), bytes).ok_or_else(|| framing.forged(offset))
    }

    fn read_keyring(&self) -> Result<Vec<u8>> {
        let mut wrapped = Vec::new();
        self.read(FileName::Keyring, |block| {
            wrapped.extend_from_slice(block);
            Ok(())
        })?;
        Ok(wrapped)
    }

    /// Replaces the keyring's file atomically. A database in memory keeps none.
    pub(super) fn store_keyring(&self, wrapped: &[u8]) -> Result<()> {
        if self.is_temporary() {
            return Ok(());
        }
        self.write(FileName::NewKeyring, [Ok(wrapped)])?;
        let renamed = self.rename(FileName::NewKeyring, FileName::Keyring);
        renamed.and_then(|()| self.sync()).map_err(|cause| {
            error!(
                UnknownOutcome,
                "{cause}. The new key may or may not be in force. Keep it with any that it was to replace, and try again"
            )
        })
    }
}
