//! The order of a segment's rows. Rows that one filter wants lie together, so it skips the rest.

use super::Table;
use crate::data::{BoundingBox, Physical};
use crate::{Result, Slot};

/// The curve runs through a grid of this many cells each way.
const GRID: u32 = 1 << 16;

impl Table {
    /// Sorts slots by the column of the table's profile, with NULLs last.
    pub(super) fn sort_by_profile(&self, slots: &mut [Slot]) -> Result<()> {
        let Some(column) = self.shape.ordering_column() else { return Ok(()) };
        let (mut ranks, mut centres) = (Vec::with_capacity(slots.len()), Vec::new());
        for run in self.batches(slots)? {
            let (rows, _) = self.fetch_columns(&slots[run], &[column])?;
            match self.shape.types[column].to_physical(rows.column(0)) {
                Physical::Numbers(times) => {
                    ranks.extend(times.iter().map(|time| time.unwrap_or(i64::MAX)))
                }
                Physical::Bytes(shapes) => {
                    centres.extend(shapes.iter().map(|shape| centre(shape?)))
                }
            }
        }
        if let Some(extent) = centres
            .iter()
            .flatten()
            .map(|&at| BoundingBox { min: at, max: at })
            .reduce(BoundingBox::union)
        {
            let cell = |at: [f64; 2], axis: usize| {
                let share = (at[axis] - extent.min[axis]) / (extent.max[axis] - extent.min[axis]);
                ((share * f64::from(GRID)) as u32).min(GRID - 1)
            };
            ranks.extend(
                centres
                    .iter()
                    .map(|at| at.map_or(i64::MAX, |at| hilbert(cell(at, 0), cell(at, 1)))),
            );
        }
        let mut ranked: Vec<_> = ranks.into_iter().zip(slots.iter().copied()).collect();
        ranked.sort_unstable();
        slots.iter_mut().zip(ranked).for_each(|(slot, (_, ranked))| *slot = ranked);
        Ok(())
    }
}

fn centre(shape: &[u8]) -> Option<[f64; 2]> {
    let BoundingBox { min, max } = BoundingBox::of_wkb(shape)?;
    Some([0, 1].map(|axis| min[axis].midpoint(max[axis])))
}

/// How far along the Hilbert curve a cell lies. Cells that are near on the curve are near in space.
fn hilbert(mut x: u32, mut y: u32) -> i64 {
    let mut distance = 0;
    for level in (0..GRID.ilog2()).rev() {
        let (right, up) = (x >> level & 1, y >> level & 1);
        distance = distance << 2 | i64::from((3 * right) ^ up);
        // The curve enters a lower quadrant mirrored in one of its diagonals.
        (x, y) = match (right, up) {
            (0, 0) => (y, x),
            (1, 0) => (!y, !x),
            _ => (x, y),
        };
    }
    distance
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_curve_goes_from_each_cell_to_a_neighbour() {
        let mut cells: Vec<_> = (0..32u32).flat_map(|x| (0..32u32).map(move |y| (x, y))).collect();
        cells.sort_by_key(|&(x, y)| super::hilbert(x, y));
        assert!(cells.windows(2).all(|c| c[0].0.abs_diff(c[1].0) + c[0].1.abs_diff(c[1].1) == 1));
    }
}
