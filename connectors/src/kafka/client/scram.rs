//! The client's side of SCRAM (RFC 5802), as Kafka has it: with no channel binding, and with the
//! password as it is written.

use std::num::NonZeroU32;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hmac, pbkdf2};

/// Kafka allows 4,096 to 16,384. Fewer would make the proof cheap to guess from.
const ITERATIONS: std::ops::RangeInclusive<u32> = 4096..=100_000;

#[derive(Clone, Copy)]
pub enum Hash {
    Sha256,
    Sha512,
}

pub struct Scram {
    hash: Hash,
    nonce: String,
    /// The greeting, without its header.
    bare: String,
}

/// What a broker that knows the password will sign.
pub struct Expected {
    key: hmac::Key,
    exchange: String,
}

pub fn nonce() -> Result<String, &'static str> {
    let mut bytes = [0; 24];
    SystemRandom::new().fill(&mut bytes).map_err(|_| "the system gives no random numbers")?;
    Ok(STANDARD.encode(bytes))
}

impl Scram {
    pub fn new(hash: Hash, user: &str, nonce: String) -> Self {
        let user = user.replace('=', "=3D").replace(',', "=2C");
        Self { hash, bare: format!("n={user},r={nonce}"), nonce }
    }

    pub fn greeting(&self) -> String {
        format!("n,,{}", self.bare)
    }

    pub fn prove(&self, password: &str, challenge: &[u8]) -> Result<(String, Expected), String> {
        let malformed = "the broker's challenge is not SCRAM's";
        let challenge = str::from_utf8(challenge).map_err(|_| malformed)?;
        let (nonce, salt, iterations) = self.read(challenge).ok_or(malformed)?;
        if !ITERATIONS.contains(&iterations.get()) {
            return Err(format!("SCRAM's iterations must be in {ITERATIONS:?}, not {iterations}"));
        }
        let (derivation, signing) = match self.hash {
            Hash::Sha256 => (pbkdf2::PBKDF2_HMAC_SHA256, hmac::HMAC_SHA256),
            Hash::Sha512 => (pbkdf2::PBKDF2_HMAC_SHA512, hmac::HMAC_SHA512),
        };
        let sign =
            |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(signing, key), text.as_bytes());
        let mut salted = vec![0; signing.digest_algorithm().output_len()];
        pbkdf2::derive(derivation, iterations, &salt, password.as_bytes(), &mut salted);

        let answer = format!("c=biws,r={nonce}");
        let exchange = format!("{},{challenge},{answer}", self.bare);
        let own = sign(&salted, "Client Key");
        let stored = digest::digest(signing.digest_algorithm(), own.as_ref());
        let signature = sign(stored.as_ref(), &exchange);
        let proof = Vec::from_iter(own.as_ref().iter().zip(signature.as_ref()).map(|(a, b)| a ^ b));
        let key = hmac::Key::new(signing, sign(&salted, "Server Key").as_ref());
        Ok((format!("{answer},p={}", STANDARD.encode(proof)), Expected { key, exchange }))
    }

    fn read<'a>(&self, challenge: &'a str) -> Option<(&'a str, Vec<u8>, NonZeroU32)> {
        let mut members = challenge.split(',');
        let mut next = |name| members.next()?.strip_prefix(name);
        let nonce = next("r=").filter(|nonce| nonce.starts_with(&self.nonce))?;
        Some((nonce, STANDARD.decode(next("s=")?).ok()?, next("i=")?.parse().ok()?))
    }
}

impl Expected {
    pub fn verify(&self, answer: &[u8]) -> Result<(), &'static str> {
        let member =
            answer.split(|&byte| byte == b',').next().and_then(|it| it.strip_prefix(b"v="));
        let signature = member.and_then(|text| STANDARD.decode(text).ok()).unwrap_or_default();
        hmac::verify(&self.key, self.exchange.as_bytes(), &signature)
            .map_err(|_| "the broker did not prove that it knows the password")
    }
}

#[cfg(test)]
mod tests {
    use super::{Hash, Scram};

    #[test]
    fn it_gives_the_exchange_of_rfc_7677() {
        let scram = Scram::new(Hash::Sha256, "user", "rOprNGfwEbeRWgbNEkqO".into());
        assert_eq!(scram.greeting(), "n,,n=user,r=rOprNGfwEbeRWgbNEkqO");
        let nonce = "r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
        let prove = |nonce: &str, iterations: u32| {
            let challenge = format!("{nonce},s=W22ZaJ0SNY7soEsUEjb6gQ==,i={iterations}");
            scram.prove("pencil", challenge.as_bytes())
        };
        let (proof, expected) = prove(nonce, 4096).unwrap();
        assert_eq!(proof, format!("c=biws,{nonce},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ="));
        assert!(expected.verify(b"v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=").is_ok());
        assert!(expected.verify(b"v=7rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=").is_err());
        assert!(expected.verify(b"").is_err());
        for (nonce, iterations) in [("r=another", 4096), (nonce, 1), (nonce, u32::MAX)] {
            assert!(prove(nonce, iterations).is_err());
        }
    }
}
