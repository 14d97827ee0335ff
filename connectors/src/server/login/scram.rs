//! The server's side of SCRAM-SHA-256 (RFC 5802). The keys stay in the engine's [`Verifier`], which
//! is why this is not pgwire's.
//!
//! ```text
//! client   n,,n=,r=NONCE
//! server   r=NONCEours,s=SALT,i=4096
//! client   c=biws,r=NONCEours,p=PROOF
//! server   v=SIGNATURE
//! ```

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use freshetdb::Verifier;

use crate::server::fault::{Fault, Result, fault};

pub(super) const MECHANISM: &str = "SCRAM-SHA-256";

pub(super) struct Exchange {
    verifier: Verifier,
    /// The client's first message, less its header.
    opening: String,
    challenge: String,
    /// How the client's last message must begin: with that header, and both nonces.
    echo: String,
}

fn malformed() -> Fault {
    Fault::breach("a SCRAM message is malformed")
}

impl Exchange {
    pub fn begin(first: &[u8], verifier: Verifier) -> Result<Self> {
        let first = str::from_utf8(first).map_err(|_| malformed())?;
        // `y` is from a client that could bind to the channel, and has seen that we do not offer it.
        let parts = first.split_at_checked(3).filter(|(header, _)| ["n,,", "y,,"].contains(header));
        let (header, opening) = parts.ok_or_else(malformed)?;
        let theirs = opening.strip_prefix("n=").and_then(|rest| rest.split(',').nth(1));
        let theirs = theirs.and_then(|field| field.strip_prefix("r=")).ok_or_else(malformed)?;
        let mut ours = [0; 18];
        getrandom::fill(&mut ours).map_err(|cause| fault!("58000", "no random nonce: {cause}"))?;
        let [ours, salt, header] =
            [&ours, verifier.salt(), header.as_bytes()].map(|it| BASE64_STANDARD.encode(it));
        Ok(Self {
            opening: opening.into(),
            challenge: format!("r={theirs}{ours},s={salt},i={}", verifier.iterations()),
            echo: format!("c={header},r={theirs}{ours},"),
            verifier,
        })
    }

    pub fn challenge(&self) -> &str {
        &self.challenge
    }

    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    /// The server's last message, if the proof in the client's is right.
    pub fn finish(&self, last: &[u8]) -> Result<Option<String>> {
        let last = str::from_utf8(last).ok().filter(|last| last.starts_with(&self.echo));
        let (rest, proof) = last.and_then(|last| last.rsplit_once(",p=")).ok_or_else(malformed)?;
        let proof = BASE64_STANDARD.decode(proof).map_err(|_| malformed())?;
        let signed = format!("{},{},{rest}", self.opening, self.challenge);
        let signature = self.verifier.verify(signed.as_bytes(), &proof);
        Ok(signature.map(|signature| format!("v={}", BASE64_STANDARD.encode(signature))))
    }
}
