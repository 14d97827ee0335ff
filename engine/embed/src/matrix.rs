//! The product of matrices, where nearly all the time goes.
//!
//! Each result is its products, added from first to last. The lanes of a vector register hold
//! different results, never parts of one sum, so the register's width cannot change a bit.

use multiversion::multiversion;

/// The rows and columns of the results that are kept in registers together.
const TILE_ROWS: usize = 4;
const TILE_COLUMNS: usize = 16;

type Lanes = [f32; TILE_COLUMNS];

/// A linear map, laid out in the order in which it is read.
pub(crate) struct Matrix {
    inputs: usize,
    outputs: usize,
    /// For each `TILE_COLUMNS` outputs, their weights for each input. The last are padded with zeros.
    panels: Vec<Lanes>,
}

impl Matrix {
    /// `weight` takes an input's number, and an output's.
    pub fn new(inputs: usize, outputs: usize, weight: impl Fn(usize, usize) -> f32) -> Self {
        let mut panels = vec![[0.0; TILE_COLUMNS]; inputs * outputs.div_ceil(TILE_COLUMNS)];
        for output in 0..outputs {
            let panel = &mut panels[output / TILE_COLUMNS * inputs..][..inputs];
            for (input, lanes) in panel.iter_mut().enumerate() {
                lanes[output % TILE_COLUMNS] = weight(input, output);
            }
        }
        Self { inputs, outputs, panels }
    }

    /// A row of outputs for each row of inputs.
    pub fn apply(&self, rows: &[f32]) -> Vec<f32> {
        let mut results = vec![0.0; rows.len() / self.inputs * self.outputs];
        multiply(self, rows, &mut results);
        results
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn multiply(matrix: &Matrix, rows: &[f32], results: &mut [f32]) {
    let &Matrix { inputs, outputs, .. } = matrix;
    for (index, panel) in matrix.panels.chunks_exact(inputs).enumerate() {
        let first = index * TILE_COLUMNS;
        let width = TILE_COLUMNS.min(outputs - first);
        let tiles = rows.chunks(TILE_ROWS * inputs).zip(results.chunks_mut(TILE_ROWS * outputs));
        for (rows, results) in tiles {
            // A tile that is short of rows repeats its last, and those sums are left out.
            let row = |n: usize| &rows[(n * inputs).min(rows.len() - inputs)..][..inputs];
            let sums = tile(panel, [row(0), row(1), row(2), row(3)]);
            for (result, sums) in results.chunks_exact_mut(outputs).zip(&sums) {
                result[first..][..width].copy_from_slice(&sums[..width]);
            }
        }
    }
}

/// It is inlined, so as to be compiled for each of its caller's processors.
#[inline(always)]
fn tile(panel: &[Lanes], [a, b, c, d]: [&[f32]; TILE_ROWS]) -> [Lanes; TILE_ROWS] {
    let mut sums = [[0.0; TILE_COLUMNS]; TILE_ROWS];
    for ((((weights, a), b), c), d) in panel.iter().zip(a).zip(b).zip(c).zip(d) {
        for (sums, input) in sums.iter_mut().zip([*a, *b, *c, *d]) {
            for (sum, weight) in sums.iter_mut().zip(weights) {
                *sum += input * weight;
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::Matrix;

    #[test]
    fn any_shape_gives_the_bits_of_the_plain_loop() {
        let number = |n: usize| (n * 7919 % 1009) as f32 / 37.0 - 13.0;
        for (count, inputs, outputs) in [(1, 1, 1), (3, 32, 5), (4, 7, 16), (9, 384, 33)] {
            let weight = |input, output| number(input * 31 + output * 17);
            let rows: Vec<_> = (0..count * inputs).map(number).collect();
            let plain = rows.chunks(inputs).flat_map(|row| {
                (0..outputs).map(move |output| {
                    (0..inputs).fold(0.0, |sum, input| sum + row[input] * weight(input, output))
                })
            });
            let tiled = Matrix::new(inputs, outputs, weight).apply(&rows);
            assert!(tiled.into_iter().map(f32::to_bits).eq(plain.map(f32::to_bits)));
        }
    }
}
