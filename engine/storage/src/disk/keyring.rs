//! A database's data keys, and encryption under them with XChaCha20-Poly1305.
//!
//! ```text
//! password --Argon2id--> wrapping key --unwraps--> data keys 0, 1, … n
//! ```
//!
//! The newest data key encrypts, and a ciphertext names the key that decrypts it. A rotation adds a
//! data key and wraps them all under the new secret. So it replaces one small file, and the old
//! secret, even with an old copy of that file, opens nothing that is written afterwards.

use std::fmt::Display;

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};
use parking_lot::{RwLock, RwLockUpgradableReadGuard};
use zeroize::Zeroizing;

use super::EncryptionKey;
use super::key::{DERIVATION_BYTES, Derivation, KEY_BYTES, fill_randomly};
use crate::{Error, Result, bail, error};

const TAG_BYTES: usize = 16;
const NONCE_BYTES: usize = 24;
/// What encryption adds: a tag, a nonce and the number of the data key.
pub(super) const OVERHEAD: usize = TAG_BYTES + NONCE_BYTES + size_of::<u32>();

pub(super) struct Keyring(RwLock<Keys>);

#[derive(Clone)]
struct Keys {
    /// One after another, oldest first. There is at least one.
    plain: Zeroizing<Vec<u8>>,
    /// The same as they are stored: a [`Derivation`], and then encrypted under its key.
    wrapped: Vec<u8>,
}

impl Keyring {
    /// A keyring with one fresh data key.
    pub fn new(key: &EncryptionKey) -> Result<Self> {
        Ok(Self(Keys::after(&[], key)?.into()))
    }

    /// Opens the stored keyring of `owner`. The bytes have passed their checksum, so if they do not
    /// decrypt, it is the key that is wrong.
    pub fn unlock(
        wrapped: &[u8],
        key: Option<&EncryptionKey>,
        owner: impl Display,
    ) -> Result<Self> {
        let least = KEY_BYTES + TAG_BYTES + NONCE_BYTES;
        let parts = wrapped.split_first_chunk::<DERIVATION_BYTES>();
        let Some((header, sealed, derivation)) = parts
            .filter(|(_, sealed)| {
                sealed.len() >= least && (sealed.len() - least).is_multiple_of(KEY_BYTES)
            })
            .and_then(|(header, sealed)| Some((header, sealed, Derivation::from_bytes(header)?)))
        else {
            bail!(Corrupt, "the keyring of {owner} is damaged: its layout is wrong");
        };
        let secret = derivation.secret();
        let Some(key) = key else { bail!(KeyMissing, "{owner} is encrypted. Give its {secret}") };
        let Some(wrapping) = derivation.derive(key)? else {
            bail!(WrongKey, "the key for {owner} is wrong: it takes a {secret}");
        };
        let mut plain = Zeroizing::new(sealed.to_vec());
        open(&cipher(&*wrapping), header, &mut plain)
            .ok_or_else(|| error!(WrongKey, "the {secret} for {owner} is wrong"))?;
        Ok(Self(Keys { plain, wrapped: wrapped.to_vec() }.into()))
    }

    /// The keyring as it is stored.
    pub fn wrapped(&self) -> Vec<u8> {
        self.0.read().wrapped.clone()
    }

    /// A copy that no rotation will change.
    pub fn copy(&self) -> Self {
        Self(self.0.read().clone().into())
    }

    /// Adds a data key and wraps them all under `key`. Nothing is encrypted under the new data key
    /// unless `store` has made it durable.
    pub fn rotate(
        &self,
        key: &EncryptionKey,
        store: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let keys = self.0.upgradable_read();
        let rotated = Keys::after(&keys.plain, key)?;
        store(&rotated.wrapped)?;
        *RwLockUpgradableReadGuard::upgrade(keys) = rotated;
        Ok(())
    }

    /// Encrypts bytes so that they decrypt only with the same `context`.
    pub fn encrypt(&self, context: &[u8], mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let (number, newest) = {
            let plain = &self.0.read().plain;
            (plain.len() / KEY_BYTES - 1, cipher(&plain[plain.len() - KEY_BYTES..]))
        };
        bytes.reserve_exact(OVERHEAD);
        seal(&newest, context, &mut bytes)?;
        bytes.extend((number as u32).to_le_bytes());
        Ok(bytes)
    }

    /// Undoes [`Keyring::encrypt`], unless the bytes or the context are any others.
    pub fn decrypt(&self, context: &[u8], mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let (sealed, number) = bytes.split_last_chunk()?;
        let number = u32::from_le_bytes(*number) as usize;
        let cipher = cipher(self.0.read().plain.chunks(KEY_BYTES).nth(number)?);
        bytes.truncate(sealed.len());
        open(&cipher, context, &mut bytes).map(|()| bytes)
    }
}

impl Keys {
    /// The `older` data keys and a fresh one.
    fn after(older: &[u8], key: &EncryptionKey) -> Result<Self> {
        let derivation = Derivation::new(key)?;
        let wrapping = derivation.derive(key)?.expect("the derivation was made for this key");
        let mut plain = Zeroizing::new(vec![0; older.len() + KEY_BYTES]);
        plain[..older.len()].copy_from_slice(older);
        fill_randomly(&mut plain[older.len()..])?;

        let (header, mut sealed) = (derivation.to_bytes(), plain.clone());
        seal(&cipher(&*wrapping), &header, &mut sealed)?;
        Ok(Self { plain, wrapped: [&header[..], &sealed].concat() })
    }
}

/// The error for a key that was given for `owner`, which has none.
pub(super) fn not_encrypted(owner: impl Display) -> Error {
    error!(NotEncrypted, "{owner} is not encrypted, and takes no key")
}

fn cipher(key: &[u8]) -> XChaCha20Poly1305 {
    XChaCha20Poly1305::new_from_slice(key).expect("a key has 32 bytes")
}

/// Encrypts in place, and appends the tag and a random nonce.
fn seal(cipher: &XChaCha20Poly1305, context: &[u8], bytes: &mut Vec<u8>) -> Result<()> {
    let mut nonce = [0; NONCE_BYTES];
    fill_randomly(&mut nonce)?;
    let tag = cipher.encrypt_inout_detached(&nonce.into(), context, (&mut bytes[..]).into());
    bytes.extend_from_slice(&tag.map_err(|_| error!(Limit, "a block is too large to encrypt"))?);
    bytes.extend(nonce);
    Ok(())
}

fn open(cipher: &XChaCha20Poly1305, context: &[u8], bytes: &mut Vec<u8>) -> Option<()> {
    let (rest, &nonce) = bytes.split_last_chunk::<NONCE_BYTES>()?;
    let (text, &tag) = rest.split_last_chunk::<TAG_BYTES>()?;
    bytes.truncate(text.len());
    cipher.decrypt_inout_detached(&nonce.into(), context, (&mut bytes[..]).into(), &tag.into()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    fn key(byte: u8) -> EncryptionKey {
        EncryptionKey::raw(&[byte; 32])
    }

    #[test]
    fn a_ciphertext_opens_only_whole_and_in_its_context() {
        let keyring = Keyring::new(&key(1)).unwrap();
        let sealed = keyring.encrypt(b"here", b"text".to_vec()).unwrap();
        assert_eq!(sealed.len(), 4 + OVERHEAD);
        assert_ne!(sealed, keyring.encrypt(b"here", b"text".to_vec()).unwrap());
        assert_eq!(keyring.decrypt(b"here", sealed.clone()).unwrap(), b"text");
        assert_eq!(keyring.decrypt(b"there", sealed.clone()), None);
        for place in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[place] ^= 1;
            assert_eq!(keyring.decrypt(b"here", flipped), None);
            assert_eq!(keyring.decrypt(b"here", sealed[..place].to_vec()), None);
        }
    }

    #[test]
    fn the_old_keyring_opens_nothing_that_is_written_after_a_rotation() {
        let keyring = Keyring::new(&key(1)).unwrap();
        let (old, before) = (keyring.wrapped(), keyring.encrypt(&[], vec![1]).unwrap());
        keyring.rotate(&key(2), |_| Ok(())).unwrap();
        let after = keyring.encrypt(&[], vec![2]).unwrap();

        let read = |wrapped: &[u8], byte| {
            let keyring = Keyring::unlock(wrapped, Some(&key(byte)), "db").unwrap();
            [&before, &after].map(|sealed| keyring.decrypt(&[], sealed.clone()))
        };
        assert_eq!(read(&old, 1), [Some(vec![1]), None]);
        assert_eq!(read(&keyring.wrapped(), 2), [Some(vec![1]), Some(vec![2])]);
    }

    #[test]
    fn a_keyring_that_is_short_or_asks_for_a_huge_cost_is_damaged() {
        let mut greedy = Keyring::new(&key(1)).unwrap().wrapped();
        greedy[..16].copy_from_slice([1, u32::MAX, 1, 1].map(u32::to_le_bytes).as_flattened());
        for size in 0..=greedy.len() {
            let opened =
                Keyring::unlock(&greedy[..size], Some(&EncryptionKey::password("p")), "db");
            assert_eq!(opened.err().map(|error| error.kind()), Some(ErrorKind::Corrupt));
        }
    }
}
