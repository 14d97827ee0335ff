//! What a replica in another process asks of its primary, and the answers. `docs/formats.md` has their bytes.
//!
//! Every answer is of a bounded size, so a seed comes in blocks, and a commit may span several answers.

use std::sync::Arc;

use rkyv::util::AlignedVec;
use serde::{Deserialize, Serialize};

use super::log::{decode_piece, encode_piece, pack, unpack};
use crate::stored::Stored;
use crate::{
    Commit, Epoch, Error, Piece, PieceWriter, Pieces, RelationId, Result, Space, Version, bail,
    error,
};

/// The first byte of a request.
const PROTOCOL: u8 = 1;

/// The first byte of an answer.
const ANSWERED: u8 = 0;
const REFUSED: u8 = 1;

/// An answer ends with the block or the piece that takes it past this size.
pub const ANSWER_BYTES: usize = 4 << 20;

/// A replica's request.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Stage a seed, and give its size in 8 bytes.
    Seed,
    /// Give the seed's bytes from an offset on.
    Read(u64),
    /// Make it a consumer, or resume that.
    Follow {
        /// The consumer's name.
        name: String,
        /// The primary's epoch.
        epoch: Epoch,
        /// The last commit that no crash can take from the replica.
        durable: Version,
        /// What it has received, which may be more.
        received: Received,
    },
    /// Note a later `durable`, and give the next pieces, or soon none.
    Next(Version),
    /// Drop the consumer.
    Leave,
}

/// How much of a log has arrived.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Received {
    /// The last whole commit.
    pub version: Version,
    /// How many pieces of the one after it.
    pub pieces: usize,
}

/// What precedes a piece in an answer.
#[derive(Serialize, Deserialize)]
struct Label {
    version: Version,
    timestamp: i64,
    relation: RelationId,
    kind: u8,
    is_last: bool,
    bytes: usize,
}

/// Puts commits together from answers.
pub struct Assembler {
    space: Arc<Space>,
    others: Pieces,
    rows: PieceWriter,
}

fn malformed() -> Error {
    error!(Corrupt, "an answer of the primary is malformed")
}

impl Request {
    /// Its bytes.
    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok([&[PROTOCOL], &pack(self)?[..]].concat())
    }

    /// The request with these bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Some((&PROTOCOL, request)) = bytes.split_first() else {
            bail!(Unsupported, "the replica speaks another protocol. Upgrade the primary first");
        };
        unpack(request).map_err(|_| error!(InvalidArgument, "the replica's request is malformed"))
    }
}

/// The bytes of an answer.
pub fn encode_answer(answer: Result<Vec<u8>>) -> Vec<u8> {
    let (mut bytes, mark) = match answer {
        Ok(bytes) => (bytes, ANSWERED),
        Err(error) => (pack(&Stored(&error)).unwrap_or_default(), REFUSED),
    };
    bytes.insert(0, mark);
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    bytes
}

/// The answer with these bytes. Damage is a fault of the link, so that it is asked for again.
pub fn decode_answer(bytes: &[u8]) -> Result<Vec<u8>> {
    let is_intact = |(body, sum): &(&[u8], &[u8; 4])| crc32c::crc32c(body).to_le_bytes() == **sum;
    match bytes.split_last_chunk().filter(is_intact).and_then(|(body, _)| body.split_first()) {
        Some((&ANSWERED, answer)) => Ok(answer.into()),
        Some((&REFUSED, error)) => {
            Err(unpack(error).map_or_else(|_| malformed(), |Stored(error)| error))
        }
        _ => bail!(Io, "an answer of the primary was damaged on its way"),
    }
}

/// Adds a piece of a commit to an answer.
pub fn ship(commit: &Commit, piece: &Piece, is_last: bool, answer: &mut Vec<u8>) -> Result<()> {
    let (&Commit { version, timestamp, .. }, relation) =
        (commit, piece.relation().unwrap_or_default());
    encode_piece(piece, |kind, payload| {
        let label = Label { version, timestamp, relation, kind, is_last, bytes: payload.len() };
        rmp_serde::encode::write(answer, &label).map_err(|it| error!(Internal, "{it}"))?;
        answer.extend_from_slice(payload);
        Ok(())
    })
}

fn shipped(mut answer: &[u8]) -> impl Iterator<Item = Result<(Label, &[u8])>> {
    std::iter::from_fn(move || {
        answer.first()?;
        let label = rmp_serde::from_read::<_, Label>(&mut answer).ok();
        let piece = label.and_then(|label| Some((answer.split_off(..label.bytes)?, label)));
        Some(piece.map(|(payload, label)| (label, payload)).ok_or_else(malformed))
    })
}

impl Received {
    /// Counts the pieces of an answer.
    pub fn add(&mut self, answer: &[u8]) -> Result<()> {
        for piece in shipped(answer) {
            *self = match piece?.0 {
                Label { version, is_last: true, .. } => Self { version, pieces: 0 },
                _ => Self { pieces: self.pieces + 1, ..*self },
            };
        }
        Ok(())
    }
}

impl Assembler {
    /// One that stages large commits in `space`.
    pub fn new(space: &Arc<Space>) -> Self {
        Self { space: space.clone(), others: Pieces::default(), rows: PieceWriter::new(space) }
    }

    /// Takes the next answer, and gives the commits that it ends.
    pub fn add(&mut self, answer: &[u8]) -> Result<Vec<Arc<Commit>>> {
        let mut commits = Vec::new();
        for piece in shipped(answer) {
            let (Label { version, timestamp, relation, kind, is_last, .. }, payload) = piece?;
            let mut aligned = AlignedVec::<16>::new();
            aligned.extend_from_slice(payload);
            match decode_piece(kind, relation, &aligned).map_err(|_| malformed())? {
                Piece::Rows(batch) => self.rows.push(batch)?,
                other => self.others.push(other),
            }
            if is_last {
                let fresh = Self::new(&self.space);
                let Self { others: mut pieces, rows, .. } = std::mem::replace(self, fresh);
                pieces.append(rows.finish()?);
                commits.push(Arc::new(Commit { version, timestamp, pieces }));
            }
        }
        Ok(commits)
    }
}
