//! BERT's forward pass, for the one shape that the pinned weights have.
//!
//! A text's state is a row of [`DIMENSIONS`] numbers for each token, one row after another.

use std::f32::consts::FRAC_1_SQRT_2;

use safetensors::{SafeTensorError, SafeTensors};

use crate::DIMENSIONS;
use crate::matrix::Matrix;

const LAYERS: usize = 6;
/// The columns that each head of attention has.
const HEAD: usize = 32;
const EPSILON: f32 = 1e-12;

type Result<T> = std::result::Result<T, SafeTensorError>;

pub(crate) struct Bert {
    words: Vec<f32>,
    positions: Vec<f32>,
    /// Every token is of the first of these.
    segments: Vec<f32>,
    norm: Norm,
    layers: Vec<Layer>,
}

impl Bert {
    pub fn new(file: &[u8]) -> Result<Self> {
        let tensors = &SafeTensors::deserialize(file)?;
        let table = |name| floats(tensors, &format!("embeddings.{name}_embeddings"), "weight");
        Ok(Self {
            words: table("word")?,
            positions: table("position")?,
            segments: table("token_type")?,
            norm: Norm::new(tensors, "embeddings.LayerNorm")?,
            layers: (0..LAYERS).map(|n| Layer::new(tensors, n)).collect::<Result<_>>()?,
        })
    }

    /// The last layer's state.
    pub fn encode(&self, tokens: &[u32]) -> Vec<f32> {
        let word = |&token: &u32| &self.words[token as usize * DIMENSIONS..][..DIMENSIONS];
        let mut state: Vec<f32> = tokens.iter().flat_map(word).copied().collect();
        state.chunks_exact_mut(DIMENSIONS).for_each(|row| add(row, &self.segments));
        let state = self.norm.of_sum(state, &self.positions);
        self.layers.iter().fold(state, |state, layer| layer.apply(&state))
    }
}

struct Layer {
    query: Dense,
    key: Dense,
    value: Dense,
    mix: Dense,
    mix_norm: Norm,
    widen: Dense,
    narrow: Dense,
    norm: Norm,
}

impl Layer {
    fn new(tensors: &SafeTensors, n: usize) -> Result<Self> {
        let dense = |name| Dense::new(tensors, &format!("encoder.layer.{n}.{name}"));
        let norm = |name| Norm::new(tensors, &format!("encoder.layer.{n}.{name}.LayerNorm"));
        Ok(Self {
            query: dense("attention.self.query")?,
            key: dense("attention.self.key")?,
            value: dense("attention.self.value")?,
            mix: dense("attention.output.dense")?,
            mix_norm: norm("attention.output")?,
            widen: dense("intermediate.dense")?,
            narrow: dense("output.dense")?,
            norm: norm("output")?,
        })
    }

    fn apply(&self, state: &[f32]) -> Vec<f32> {
        let state = self.mix_norm.of_sum(self.mix.apply(&self.attend(state)), state);
        let mut wide = self.widen.apply(&state);
        wide.iter_mut().for_each(|x| *x *= 0.5 * (1.0 + libm::erff(*x * FRAC_1_SQRT_2)));
        self.norm.of_sum(self.narrow.apply(&wide), &state)
    }

    fn attend(&self, state: &[f32]) -> Vec<f32> {
        let [queries, keys, values] = [&self.query, &self.key, &self.value].map(|d| d.apply(state));
        let (tokens, mut attended) = (state.len() / DIMENSIONS, vec![0.0; state.len()]);
        for first in (0..DIMENSIONS).step_by(HEAD) {
            let at = |token: usize, column: usize| token * DIMENSIONS + first + column;
            let keys = Matrix::new(HEAD, tokens, |column, token| keys[at(token, column)]);
            let values = Matrix::new(tokens, HEAD, |token, column| values[at(token, column)]);
            let queries = (0..tokens).flat_map(|token| &queries[at(token, 0)..][..HEAD]);
            let mut scores = keys.apply(&queries.copied().collect::<Vec<_>>());
            scores.chunks_exact_mut(tokens).for_each(softmax);
            for (token, row) in values.apply(&scores).chunks_exact(HEAD).enumerate() {
                attended[at(token, 0)..][..HEAD].copy_from_slice(row);
            }
        }
        attended
    }
}

/// Turns one token's scores into shares that add up to 1.
fn softmax(scores: &mut [f32]) {
    let (highest, scale) = (scores.iter().copied().fold(f32::MIN, f32::max), (HEAD as f32).sqrt());
    scores.iter_mut().for_each(|score| *score = libm::expf((*score - highest) / scale));
    let total = sum(scores.iter().copied());
    scores.iter_mut().for_each(|score| *score /= total);
}

struct Dense {
    weights: Matrix,
    biases: Vec<f32>,
}

impl Dense {
    fn new(tensors: &SafeTensors, name: &str) -> Result<Self> {
        let (weights, biases) = (floats(tensors, name, "weight")?, floats(tensors, name, "bias")?);
        let inputs = weights.len() / biases.len();
        let weight = |input, output| weights[output * inputs + input];
        Ok(Self { weights: Matrix::new(inputs, biases.len(), weight), biases })
    }

    fn apply(&self, rows: &[f32]) -> Vec<f32> {
        let mut results = self.weights.apply(rows);
        results.chunks_exact_mut(self.biases.len()).for_each(|row| add(row, &self.biases));
        results
    }
}

struct Norm {
    scales: Vec<f32>,
    biases: Vec<f32>,
}

impl Norm {
    fn new(tensors: &SafeTensors, name: &str) -> Result<Self> {
        Ok(Self {
            scales: floats(tensors, name, "weight")?,
            biases: floats(tensors, name, "bias")?,
        })
    }

    /// Adds two states, and normalises each row.
    fn of_sum(&self, mut state: Vec<f32>, other: &[f32]) -> Vec<f32> {
        add(&mut state, other);
        for row in state.chunks_exact_mut(DIMENSIONS) {
            let mean = sum(row.iter().copied()) / DIMENSIONS as f32;
            let variance = sum(row.iter().map(|x| (x - mean) * (x - mean))) / DIMENSIONS as f32;
            let deviation = (variance + EPSILON).sqrt();
            for ((x, scale), bias) in row.iter_mut().zip(&self.scales).zip(&self.biases) {
                *x = (*x - mean) / deviation * scale + bias;
            }
        }
        state
    }
}

fn floats(tensors: &SafeTensors, module: &str, part: &str) -> Result<Vec<f32>> {
    let bytes = tensors.tensor(&format!("{module}.{part}"))?.data();
    Ok(bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect())
}

/// Adds as many of `terms` as there are `sums`.
pub(crate) fn add(sums: &mut [f32], terms: &[f32]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

/// From first to last, which `Iterator::sum` does not promise.
pub(crate) fn sum(terms: impl Iterator<Item = f32>) -> f32 {
    terms.fold(0.0, |sum, term| sum + term)
}
