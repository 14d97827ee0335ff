//! Sentence embeddings on the CPU, by sentence-transformers/all-MiniLM-L6-v2.
//!
//! A view takes a row back by computing it again, perhaps on another machine. So a text always gives
//! the same vector, bit for bit: the model's files are pinned, a text is computed by itself, each sum
//! has one order, no product is fused with a sum, and no function comes from the system's library.

mod bert;
mod files;
mod hub;
mod matrix;
#[cfg(test)]
mod tests;

use std::io::{Error, Result};
use std::panic::resume_unwind;
use std::path::Path;
use std::thread;

use tokenizers::{EncodeOptions, Tokenizer, TruncationParams};

use self::bert::Bert;
use self::files::{Pinned, TOKENIZER, WEIGHTS};
pub use self::hub::Hub;

/// The length of a vector.
pub const DIMENSIONS: usize = 384;
/// Where sentence-transformers cuts a text. It counts the two marks at the ends.
const MAX_TOKENS: usize = 256;
/// No more of a text is looked at. Only blanks or absurdly long words leave it short of tokens.
const MAX_BYTES: usize = 64 << 10;
/// The fewest texts that get a thread.
const SMALLEST_SHARE: usize = 2;

/// The model, in memory. Threads can share it.
pub struct Model {
    tokenizer: Tokenizer,
    bert: Bert,
}

impl Model {
    /// Reads `model.safetensors` and `tokenizer.json` in a folder.
    pub fn from_folder(folder: &Path) -> Result<Self> {
        Self::load(|file| file.read(folder))
    }

    /// Reads them in the hub's cache, after downloading any that is missing or damaged there.
    pub fn from_hub(hub: &Hub) -> Result<Self> {
        Self::load(|file| hub.fetch(file))
    }

    fn load(read: impl Fn(&Pinned) -> Result<Vec<u8>>) -> Result<Self> {
        let tokenizer = tokenizers::from_bytes(read(&TOKENIZER)?).map_err(Error::other)?;
        Ok(Self { tokenizer, bert: Bert::new(&read(&WEIGHTS)?).map_err(Error::other)? })
    }

    /// The vector of each text. Many texts are shared out among the processor's cores.
    pub fn embed(&self, texts: &[&str]) -> Result<Vec<[f32; DIMENSIONS]>> {
        let each = |texts: &[&str]| texts.iter().map(|text| self.vector(text)).collect();
        if texts.len() <= SMALLEST_SHARE {
            return each(texts);
        }
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let shares = texts.chunks(texts.len().div_ceil(cores).max(SMALLEST_SHARE));
        thread::scope(|scope| {
            let start = |share| thread::Builder::new().spawn_scoped(scope, move || each(share));
            let mut vectors = Vec::with_capacity(texts.len());
            for thread in shares.map(start).collect::<Result<Vec<_>>>()? {
                vectors.extend(thread.join().unwrap_or_else(|panic| resume_unwind(panic))?);
            }
            Ok(vectors)
        })
    }

    /// The mean of the vectors of a text's tokens, scaled to a length of 1.
    fn vector(&self, text: &str) -> Result<[f32; DIMENSIONS]> {
        let mut total = [0.0; DIMENSIONS];
        for token in self.bert.encode(&self.tokens(text)?).chunks_exact(DIMENSIONS) {
            bert::add(&mut total, token);
        }
        let length = bert::sum(total.iter().map(|x| x * x)).sqrt();
        Ok(total.map(|x| x / length))
    }

    fn tokens(&self, text: &str) -> Result<Vec<u32>> {
        let mut cut = TruncationParams::default();
        cut.max_length = MAX_TOKENS;
        let options = EncodeOptions::default().without_padding().with_truncation(cut);
        let start = &text[..text.floor_char_boundary(MAX_BYTES)];
        let encodings = self.tokenizer.encode(start, &options).wait().map_err(Error::other)?;
        Ok(encodings.iter().flat_map(|encoding| encoding.ids()).copied().collect())
    }
}
