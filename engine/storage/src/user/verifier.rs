//! What is stored of a password: SCRAM-SHA-256's keys (RFC 5802 and 7677), which can check it but give
//! nobody a way to log in.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::stored::stored_as;
use crate::{Epoch, Result, bail, error};

/// As PostgreSQL has it. A client does this work at each login.
const ITERATIONS: u32 = 4096;
/// A password that is given as its keys may have up to this many, which bounds the work of checking it.
const MAX_ITERATIONS: u32 = 1 << 20;
const SALT_BYTES: usize = 16;
const MAX_PASSWORD_BYTES: usize = 1024;
/// How PostgreSQL writes the keys. psql's `\password` sends them so.
const PREFIX: &str = "SCRAM-SHA-256$";

type Hash = [u8; 32];

/// Checks a user's SCRAM-SHA-256 proof, for a server that lets users log in.
#[derive(Clone, PartialEq)]
pub struct Verifier {
    salt: Vec<u8>,
    iterations: u32,
    stored_key: Hash,
    server_key: Hash,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Verifier")]
struct OnDisk {
    salt: Vec<u8>,
    iterations: u32,
    stored_key: Hash,
    server_key: Hash,
}

stored_as!(Verifier, OnDisk);

fn hmac(key: &[u8], message: &[u8]) -> Hash {
    let mac = Hmac::<Sha256>::new_from_slice(key).expect("a key may have any length");
    mac.chain_update(message).finalize().into_bytes().into()
}

impl Verifier {
    /// That of a password, or of its keys as PostgreSQL writes them.
    #[doc(hidden)]
    pub fn of(password: &str) -> Result<Self> {
        if password.is_empty() || password.len() > MAX_PASSWORD_BYTES {
            bail!(InvalidArgument, "a password has from 1 to {MAX_PASSWORD_BYTES} bytes");
        } else if let Some(keys) = password.strip_prefix(PREFIX) {
            let malformed =
                || error!(InvalidArgument, "the password begins as SCRAM keys do, and is none");
            return Self::parse(keys).ok_or_else(malformed);
        }
        let mut salt = vec![0; SALT_BYTES];
        getrandom::fill(&mut salt).map_err(|cause| error!(Io, "cannot draw a salt: {cause}"))?;
        Ok(Self::derive(password, salt, ITERATIONS))
    }

    /// One that accepts nothing, and looks the same each time for one name in one database.
    #[doc(hidden)]
    pub fn decoy(epoch: Epoch, name: &str) -> Self {
        let salt = hmac(format!("{epoch:?}").as_bytes(), name.as_bytes())[..SALT_BYTES].into();
        Self { salt, iterations: ITERATIONS, stored_key: [0; 32], server_key: [0; 32] }
    }

    /// Reads `iterations:salt$stored key:server key`.
    fn parse(text: &str) -> Option<Self> {
        let (first, second) = text.split_once('$')?;
        let ((iterations, salt), (stored, server)) =
            (first.split_once(':')?, second.split_once(':')?);
        let key = |text| BASE64_STANDARD.decode(text).ok()?.try_into().ok();
        Some(Self {
            salt: BASE64_STANDARD.decode(salt).ok().filter(|salt| !salt.is_empty())?,
            iterations: iterations.parse().ok().filter(|n| (1..=MAX_ITERATIONS).contains(n))?,
            stored_key: key(stored)?,
            server_key: key(server)?,
        })
    }

    fn derive(password: &str, salt: Vec<u8>, iterations: u32) -> Self {
        // As in PostgreSQL and its clients, a password that SASLprep refuses is taken as it is.
        let password = stringprep::saslprep(password).unwrap_or(Cow::Borrowed(password));
        let salted =
            pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password.as_bytes(), &salt, iterations);
        let stored_key = Sha256::digest(hmac(&salted, b"Client Key")).into();
        Self { salt, iterations, stored_key, server_key: hmac(&salted, b"Server Key") }
    }

    /// Whether it is that of this password.
    #[doc(hidden)]
    pub fn accepts(&self, password: &str) -> bool {
        let derived = Self::derive(password, self.salt.clone(), self.iterations);
        derived.stored_key.ct_eq(&self.stored_key).into()
    }

    /// The salt for the server's first message.
    pub fn salt(&self) -> &[u8] {
        &self.salt
    }

    /// The count of iterations for that message.
    pub fn iterations(&self) -> u32 {
        self.iterations
    }

    /// The ServerSignature, if the ClientProof is right for this AuthMessage.
    pub fn verify(&self, auth_message: &[u8], client_proof: &[u8]) -> Option<[u8; 32]> {
        let (proof, signature) =
            (Hash::try_from(client_proof).ok()?, hmac(&self.stored_key, auth_message));
        let client_key: Hash = std::array::from_fn(|at| proof[at] ^ signature[at]);
        let is_right = Sha256::digest(client_key)[..].ct_eq(&self.stored_key);
        bool::from(is_right).then(|| hmac(&self.server_key, auth_message))
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The exchange in RFC 7677, section 3.
    #[test]
    fn it_checks_the_standards_example() {
        let decode = |text| BASE64_STANDARD.decode(text).unwrap();
        let (salt, nonce) = ("W22ZaJ0SNY7soEsUEjb6gQ==", "rOprNGfwEbeRWgbNEkqO");
        let both = format!("{nonce}%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0");
        let message = format!("n=user,r={nonce},r={both},s={salt},i=4096,c=biws,r={both}");
        let proof = decode("dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=");
        let verifier = Verifier::derive("pencil", decode(salt), 4096);
        assert_eq!(
            verifier.verify(message.as_bytes(), &proof).unwrap()[..],
            decode("6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=")
        );
        assert_eq!(verifier.verify(b"another message", &proof), None);
        assert_eq!(verifier.verify(message.as_bytes(), &proof[1..]), None);

        let [stored, server] =
            [verifier.stored_key, verifier.server_key].map(|key| BASE64_STANDARD.encode(key));
        assert_eq!(Verifier::of(&format!("{PREFIX}4096:{salt}${stored}:{server}")), Ok(verifier));
    }
}
