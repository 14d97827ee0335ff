//! LEFT, RIGHT and FULL JOIN on equal keys alone.
//!
//! It is the inner join, and a side's rows with NULLs for each key that the other side lacks.
//! Whether a key's rows are padded is decided when the step ends, so replacing the other side's
//! only row pads nothing:
//!
//! ```text
//! state 7: left {a}, right {x}    right change x -1          output (a, x) -1, (a, NULL) +1
//!                                 right change x -1, y +1    output (a, x) -1, (a, y) +1
//! ```

use freshet_storage::Result;

use super::{Join, padded};
use crate::circuit::Output;
use crate::operators::Operator;
use crate::state::KeyedState;
use crate::weighted::Weighted;

pub(crate) struct OuterJoin {
    join: Join,
    /// Whether each side's rows are in the output when they have no match.
    preserved: [bool; 2],
    /// For each key that this step has touched, whether each side's rows are padded in the output.
    were_padded: Vec<Option<[bool; 2]>>,
    touched: Vec<u32>,
}

impl OuterJoin {
    pub fn new(join: Join, preserved: [bool; 2]) -> Self {
        Self { join, preserved, were_padded: Vec::new(), touched: Vec::new() }
    }

    fn is_padded(&self, id: u32, side: usize) -> bool {
        let has_rows = |side| self.join.bag(id, side).len() > 0;
        self.preserved[side] && has_rows(side) && !has_rows(1 - side)
    }

    fn touch(&mut self, id: u32) -> [bool; 2] {
        self.were_padded[id as usize].unwrap_or_else(|| {
            self.touched.push(id);
            let padded = [0, 1].map(|side| self.is_padded(id, side));
            *self.were_padded[id as usize].insert(padded)
        })
    }

    fn pad(&self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        output.emit(padded(rows, side, &self.join.payload_types[1 - side]))
    }
}

impl Operator for OuterJoin {
    fn push(&mut self, side: usize, rows: Weighted, output: &mut Output) -> Result<()> {
        let (rows, loners) = self.join.key.split(rows)?;
        if let Some(loners) = loners.filter(|_| self.preserved[side]) {
            self.pad(side, loners, output)?;
        }
        let ids = self.join.ids(&rows);
        self.were_padded.resize(self.join.keys().id_bound(), None);
        let are_padded: Vec<_> = ids.iter().map(|&id| self.touch(id)[side]).collect();
        if are_padded.contains(&true) {
            self.pad(side, self.join.key.payloads(&rows).filter(&are_padded.into())?, output)?;
        }
        self.join.meet(side, &ids, &rows, output)
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        let touched = std::mem::take(&mut self.touched);
        for side in [0, 1] {
            let turned = touched.iter().filter_map(|&id| {
                let sign = i64::from(self.is_padded(id, side))
                    - i64::from(self.were_padded[id as usize]?[side]);
                let rows = (sign != 0).then(|| self.join.bag(id, side).iter())?;
                Some(rows.map(move |(row, weight)| (row, sign * weight)))
            });
            Weighted::decode(turned.flatten(), &self.join.payload_types[side])
                .try_for_each(|rows| self.pad(side, rows, output))?;
        }
        for id in touched {
            self.were_padded[id as usize] = None;
            self.join.remove_if_empty(id);
        }
        Ok(())
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(&mut self.join)
    }
}
