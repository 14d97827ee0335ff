//! The secret that a user holds, and the key that it stands for.

use std::fmt;
use std::sync::Arc;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use zeroize::{Zeroize, Zeroizing};

use crate::{Result, bail, error};

pub(super) const KEY_BYTES: usize = 32;
pub(super) const DERIVATION_BYTES: usize = 32;

/// Argon2id's KiB of memory, passes and lanes: RFC 9106's choice where memory is scarce.
const COST: [u32; 3] = [64 << 10, 3, 4];
/// A file that asks for more is refused, so that opening it cannot exhaust the machine.
const MAX_COST: [u32; 3] = [1 << 20, 16, 16];

/// The password or the raw key of an encrypted database.
///
/// It is never printed, and is wiped from memory when its last clone is dropped.
#[derive(Clone)]
pub struct EncryptionKey {
    secret: Arc<Zeroizing<Vec<u8>>>,
    is_password: bool,
}

impl EncryptionKey {
    /// A password, which Argon2id stretches into a key. It must not be empty. A `String` or a
    /// `Vec` that is moved in is wiped with the key.
    pub fn password(password: impl Into<Vec<u8>>) -> Self {
        Self { secret: Arc::new(Zeroizing::new(password.into())), is_password: true }
    }

    /// A key of 32 random bytes, which is used as it is.
    pub fn raw(key: &[u8; 32]) -> Self {
        Self { secret: Arc::new(key.to_vec().into()), is_password: false }
    }

    /// A raw key that is written as 64 hexadecimal digits.
    pub fn from_hex(digits: impl Into<Vec<u8>>) -> Result<Self> {
        let digits = Zeroizing::new(digits.into());
        if digits.len() != 2 * KEY_BYTES || !digits.iter().all(u8::is_ascii_hexdigit) {
            bail!(InvalidArgument, "a raw key is written as 64 hexadecimal digits");
        }
        let mut key = Zeroizing::new([0; KEY_BYTES]);
        for (place, &digit) in digits.iter().enumerate() {
            let value = char::from(digit).to_digit(16).expect("it was checked") as u8;
            key[place / 2] = key[place / 2] << 4 | value;
        }
        Ok(Self::raw(&key))
    }
}

impl fmt::Debug for EncryptionKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EncryptionKey").finish_non_exhaustive()
    }
}

/// How a secret becomes the key that wraps a database's data keys. It is stored in the clear.
pub(super) enum Derivation {
    Raw,
    Argon2id { cost: Params, salt: [u8; 16] },
}

impl Derivation {
    /// A fresh one for this kind of secret.
    pub fn new(key: &EncryptionKey) -> Result<Self> {
        if !key.is_password {
            return Ok(Self::Raw);
        } else if key.secret.is_empty() {
            bail!(InvalidArgument, "the password is empty");
        }
        let mut salt = [0; 16];
        fill_randomly(&mut salt)?;
        Ok(Self::Argon2id { cost: params(COST).expect("our own cost is valid"), salt })
    }

    pub fn to_bytes(&self) -> [u8; DERIVATION_BYTES] {
        let mut bytes = [0; DERIVATION_BYTES];
        if let Self::Argon2id { cost, salt } = self {
            let words = [1, cost.m_cost(), cost.t_cost(), cost.p_cost()];
            bytes[..16].copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
            bytes[16..].copy_from_slice(salt);
        }
        bytes
    }

    pub fn from_bytes(bytes: &[u8; DERIVATION_BYTES]) -> Option<Self> {
        let word = |place: usize| u32::from_le_bytes(bytes.as_chunks().0[place]);
        match word(0) {
            0 => Some(Self::Raw),
            1 => Some(Self::Argon2id {
                cost: params([word(1), word(2), word(3)])?,
                salt: *bytes.last_chunk()?,
            }),
            _ => None,
        }
    }

    /// What it takes, for messages.
    pub fn secret(&self) -> &'static str {
        match self {
            Self::Raw => "raw key",
            Self::Argon2id { .. } => "password",
        }
    }

    /// The wrapping key, or `None` for the other kind of secret.
    pub fn derive(&self, key: &EncryptionKey) -> Result<Option<Zeroizing<[u8; KEY_BYTES]>>> {
        let mut derived = Zeroizing::new([0; KEY_BYTES]);
        match (self, key.is_password) {
            (Self::Raw, false) => derived.copy_from_slice(&key.secret),
            (Self::Argon2id { cost, salt }, true) => {
                // Argon2 does not wipe memory of its own, and the key follows from its last blocks.
                let mut memory = vec![Block::new(); cost.block_count()];
                let hashed = Argon2::new(Algorithm::Argon2id, Version::V0x13, cost.clone())
                    .hash_password_into_with_memory(&key.secret, salt, &mut *derived, &mut memory);
                memory.iter_mut().for_each(Zeroize::zeroize);
                hashed.map_err(|cause| error!(InvalidArgument, "the password: {cause}"))?;
            }
            _ => return Ok(None),
        }
        Ok(Some(derived))
    }
}

fn params(cost: [u32; 3]) -> Option<Params> {
    let is_bounded = cost.iter().zip(MAX_COST).all(|(&asked, most)| asked <= most);
    is_bounded.then(|| Params::new(cost[0], cost[1], cost[2], Some(KEY_BYTES)).ok())?
}

/// Fills `bytes` from the operating system's generator.
pub(super) fn fill_randomly(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes).map_err(|cause| error!(Io, "cannot draw a random number: {cause}"))
}

/// A number that nobody can guess, for an id or a name.
pub fn random_id() -> Result<u64> {
    let mut bytes = [0; 8];
    fill_randomly(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}
