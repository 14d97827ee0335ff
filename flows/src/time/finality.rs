//! When a row that fails in an operator can no longer be taken back.
//!
//! ```text
//! 6 / n over a stream                      at once, as no event is ever taken back
//! 6 / sum(n) over windows of a stream      when the horizon of window_end has passed the row's
//! 6 / sum(n) over the whole stream         never
//! ```

use arrow::array::ArrayRef;
use freshet_storage::RelationId;
use freshet_storage::data::{Cells, conform_array};

use super::{Horizon, micros};

pub(crate) struct Finality {
    /// The streams whose events make the rows.
    pub streams: Vec<RelationId>,
    /// The places and horizons of the rows' bounded columns. With none, a row is final at once.
    pub times: Vec<(usize, Horizon)>,
}

impl Finality {
    /// For rows that only ever enter, as events of these streams do.
    pub fn at_once(streams: Vec<RelationId>) -> Option<Self> {
        (!streams.is_empty()).then_some(Self { streams, times: Vec::new() })
    }

    /// For rows whose first columns have these horizons, if any has one.
    pub fn by(horizons: impl IntoIterator<Item = Option<Horizon>>) -> Option<Self> {
        let bounded = |(place, horizon)| Some((place, horizon?));
        let times: Vec<(_, Horizon)> =
            horizons.into_iter().enumerate().filter_map(bounded).collect();
        let mut streams = Vec::from_iter(times.iter().flat_map(|(_, horizon)| horizon.streams()));
        streams.sort_unstable();
        streams.dedup();
        (!times.is_empty()).then_some(Self { streams, times })
    }

    pub fn is_at_once(&self) -> bool {
        self.times.is_empty()
    }

    /// The place and the value of a row's first bounded column that is not NULL.
    pub fn time_of(&self, columns: &[ArrayRef], row: usize) -> Option<(usize, i64)> {
        self.times.iter().find_map(|&(place, _)| {
            let (cell, _) = conform_array(&columns[place].slice(row, 1)).ok()?;
            Some((place, micros(&Cells::of(&cell).value(0))?))
        })
    }
}
