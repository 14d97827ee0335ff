//! WITH RECURSIVE.
//!
//! The first part's rows are level 0, and the step makes level n + 1 of level n. Rows go round the
//! step's operators with their level as a last column, and are counted by level when they come back.
//! Changes are fed to the step from the lowest level up, so each level is final when its turn comes.
//!
//! UNION feeds a row once, at its least level. The rows of a cycle cannot then keep each other
//! alive, since each rests on a lower level:
//!
//! ```text
//! edges a-b, b-c, c-b    levels a {0}, b {1, 3}, c {2}    delete a-b
//! b loses level 1, so c loses level 2, so b loses level 3    output b -1, c -1
//! ```
//!
//! A row that would take the recursion past a limit is withheld. While any is, the view fails and
//! the output stands still. Rows are always taken back, so it recovers when the cause goes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use freshet_sql::{MAX_RECURSIVE_STEPS, too_many_steps};
use freshet_storage::data::{Key, MAX_BATCH_BYTES, MAX_BATCH_ROWS, SqlType, Zeros};
use freshet_storage::{Error, Result, error};

use super::Operator;
use crate::circuit::Output;
use crate::state::{self, KeyedState, Keys, Reader, key_bytes, vector_bytes};
use crate::weighted::{Weight, Weighted};

/// A cycle with branches doubles the copies of a row at each turn, and weights must not overflow.
const MAX_COPIES: i64 = 1 << 32;
/// About what a row takes at one level, here and in the step's join, besides its values.
const LEVEL_BYTES: usize = 256;

type Level = u32;

/// The places of some nodes, rising, and the rows that each is to take.
pub(crate) type Feedback = (Vec<usize>, Weighted);

/// One row at one level.
#[derive(Clone, Copy, Default)]
struct Copies {
    /// How many the level below gives.
    derived: i64,
    /// How many the step has been given.
    fed: i64,
}

#[derive(Clone, Copy, Default)]
struct Row {
    /// Its copies that are fed, at all levels.
    fed: i64,
    /// Its weight in the output.
    shown: i64,
}

/// Input 0 is the first part. Input 1 is the step's result, with the level that it was made of.
#[derive(Default)]
pub(crate) struct Recursion {
    types: Vec<SqlType>,
    is_distinct: bool,
    /// The places of the output's columns.
    kept: Vec<usize>,
    /// The nodes where the step reads the level before, in order.
    readers: Vec<usize>,
    keys: Keys,
    rows: Vec<Row>,
    levels: BTreeMap<(u32, Level), Copies>,
    /// The memory that `levels` stands for. Unlike that of vectors, it falls when rows go.
    load: usize,
    /// Where what is fed may have to change.
    unsettled: BTreeSet<(Level, u32)>,
    withheld: BTreeSet<(Level, u32)>,
    /// Whether this step has given the withheld rows their second chance.
    has_retried: bool,
    /// The rows whose weight in the output may be out of date.
    unshown: BTreeSet<u32>,
    /// If a step is under way, the error that the one before left.
    failure: Option<Option<Error>>,
    feedback: Option<Weighted>,
}

fn levels_of(id: u32, from: Level) -> RangeInclusive<(u32, Level)> {
    (id, from)..=(id, Level::MAX)
}

impl Recursion {
    pub fn new(
        types: Vec<SqlType>,
        is_distinct: bool,
        kept: Vec<usize>,
        readers: Vec<usize>,
    ) -> Self {
        Self { types, is_distinct, kept, readers, ..Self::default() }
    }

    fn load_of(&self, id: u32) -> usize {
        LEVEL_BYTES + 2 * key_bytes(self.keys.key(id))
    }

    fn copies(&mut self, id: u32, level: Level) -> &mut Copies {
        let load = self.load_of(id);
        self.levels.entry((id, level)).or_insert_with(|| {
            self.load += load;
            Copies::default()
        })
    }

    /// How many copies of a row should be fed at a level, once the levels below are settled.
    fn wanted(&self, id: u32, level: Level) -> i64 {
        let derived = self.levels[&(id, level)].derived;
        match self.is_distinct {
            true => {
                (derived > 0 && self.levels.range((id, 0)..(id, level)).next().is_none()).into()
            }
            false => derived,
        }
    }

    /// The limit that a row is past at a level, whatever the other rows are.
    fn overrun(&self, id: u32, level: Level) -> Option<Error> {
        if level as usize >= MAX_RECURSIVE_STEPS {
            return Some(too_many_steps());
        }
        (self.wanted(id, level) > MAX_COPIES).then(|| {
            error!(
                Limit,
                "WITH RECURSIVE is past the limit of {MAX_COPIES} copies of a row. If the rows have a cycle, use UNION in place of UNION ALL"
            )
        })
    }

    fn current_failure(&self) -> Option<Error> {
        self.withheld.first()?;
        self.withheld.iter().find_map(|&(level, id)| self.overrun(id, level)).or_else(|| {
            Some(error!(
                Limit,
                "WITH RECURSIVE has more rows than fit in half of the memory for views' state. If the rows have a cycle, \
                 use UNION or stop at a depth. Otherwise, open the database with a higher memory_limit"
            ))
        })
    }

    fn begin_step(&mut self) {
        if self.failure.is_none() {
            self.failure = Some(self.current_failure());
        }
    }

    /// Decides what is fed of a row at a level, and returns the difference.
    fn settle(&mut self, id: u32, level: Level, most_load: usize) -> i64 {
        let (wanted, Copies { derived, fed }) = (self.wanted(id, level), self.levels[&(id, level)]);
        self.withheld.remove(&(level, id));
        if self.is_distinct {
            // The row moves here from a later level, or may move on to the next.
            let mut later = self.levels.range(levels_of(id, level + 1));
            let moved = match wanted > fed {
                true => later.find(|((_, at), c)| c.fed > 0 || self.withheld.contains(&(*at, id))),
                false => later.next().filter(|_| derived == 0),
            };
            self.unsettled.extend(moved.map(|(&(id, level), _)| (level, id)));
        }
        let is_blocked = || !self.withheld.is_empty() || self.load > most_load;
        if wanted > fed && (is_blocked() || self.overrun(id, level).is_some()) {
            self.withheld.insert((level, id));
            return 0;
        }
        self.keys.mark(id);
        self.copies(id, level).fed = wanted;
        self.rows[id as usize].fed.gain(wanted - fed);
        self.unshown.insert(id);
        if derived == 0 {
            self.levels.remove(&(id, level));
            self.load -= self.load_of(id);
        }
        wanted - fed
    }

    fn remove_if_gone(&mut self, id: u32) {
        if self.rows[id as usize].shown == 0 && self.levels.range(levels_of(id, 0)).next().is_none()
        {
            self.remove(id);
        }
    }

    /// The next change for the step: a part of the lowest level that has any.
    fn next_part(&mut self, most_load: usize) -> Option<Weighted> {
        // What a part derives is held before the limit is checked again.
        let most_bytes = (most_load / 64).min(MAX_BATCH_BYTES);
        let (mut part, mut bytes, mut part_level) = (Vec::new(), 0, 0);
        while let Some(&(level, id)) = self.unsettled.first()
            && (part.is_empty() || level == part_level && bytes < most_bytes)
            && part.len() < MAX_BATCH_ROWS
        {
            self.unsettled.pop_first();
            let weight = self.settle(id, level, most_load);
            if weight != 0 {
                part.push((self.keys.key(id).clone(), weight));
                (bytes, part_level) = (bytes + self.load_of(id), level);
            }
            self.remove_if_gone(id);
        }
        part.first()?;
        let mut columns = Key::decode(part.iter().map(|(row, _)| row), &self.types);
        columns.push(Arc::new(Int64Array::from_value(part_level.into(), part.len())));
        Some(Weighted { columns, weights: part.into_iter().map(|(_, weight)| weight).collect() })
    }

    fn end_step(&mut self, output: &mut Output) -> Result<()> {
        self.has_retried = false;
        self.failure.take().flatten().into_iter().for_each(|error| output.fail(error, -1));
        if let Some(error) = self.current_failure() {
            output.fail(error, 1);
            return Ok(());
        }
        let unshown = std::mem::take(&mut self.unshown);
        let changes = unshown.iter().map(|&id| {
            let Row { fed, shown } = self.rows[id as usize];
            (self.keys.key(id), fed - shown)
        });
        for rows in Weighted::decode(changes, &self.types) {
            let columns = self.kept.iter().map(|&place| rows.columns[place].clone()).collect();
            output.emit(Weighted { columns, ..rows })?;
        }
        for id in unshown {
            self.keys.mark(id);
            self.rows[id as usize].shown = self.rows[id as usize].fed;
            self.remove_if_gone(id);
        }
        Ok(())
    }

    fn clear(&mut self, id: u32) {
        let load = self.load_of(id);
        for ((_, level), _) in self.levels.extract_if(levels_of(id, 0), |_, _| true) {
            self.withheld.remove(&(level, id));
            self.load -= load;
        }
        self.unshown.remove(&id);
        self.rows[id as usize] = Row::default();
    }
}

impl Operator for Recursion {
    fn push(&mut self, input: usize, rows: Weighted, _: &mut Output) -> Result<()> {
        self.begin_step();
        let (values, below) = rows.columns.split_at(self.types.len());
        let ids = self.keys.touch_all(Key::of_arrays(values, rows.len(), Zeros::Distinct));
        self.rows.resize(self.keys.id_bound(), Row::default());
        let below = (input == 1).then(|| below[0].as_primitive::<Int64Type>());
        for (row, (id, &weight)) in ids.into_iter().zip(&rows.weights).enumerate() {
            let level = below.map_or(0, |below| below.value(row) as Level + 1);
            self.copies(id, level).derived.gain(weight);
            self.unsettled.insert((level, id));
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Output) -> Result<()> {
        self.begin_step();
        let most_load = output.state_limit() / 2;
        self.feedback = self.next_part(most_load);
        // A row may have been withheld for the sake of others, which have gone since.
        if self.feedback.is_none() && !self.has_retried && self.load <= most_load {
            self.has_retried = true;
            self.unsettled = std::mem::take(&mut self.withheld);
            self.feedback = self.next_part(most_load);
        }
        if self.feedback.is_none() { self.end_step(output) } else { Ok(()) }
    }

    fn feedback(&mut self) -> Option<Feedback> {
        self.feedback.take().map(|rows| (self.readers.clone(), rows))
    }

    fn state(&mut self) -> Option<&mut dyn KeyedState> {
        Some(self)
    }
}

impl KeyedState for Recursion {
    fn keys(&mut self) -> &mut Keys {
        &mut self.keys
    }

    fn bytes(&self) -> usize {
        // A tree's nodes are a little over half full.
        let trees = self.levels.len() * size_of::<((u32, Level), Copies)>()
            + (self.unsettled.len() + self.withheld.len()) * size_of::<(Level, u32)>()
            + self.unshown.len() * size_of::<u32>();
        self.keys.bytes() + vector_bytes(&self.rows) + 2 * trees
    }

    fn write(&self, id: u32, block: &mut Vec<u8>) -> Result<()> {
        let levels = self.levels.range(levels_of(id, 0));
        let levels: Vec<_> = levels.map(|(&(_, level), c)| (level, c.derived, c.fed)).collect();
        state::write(block, &(self.rows[id as usize].shown, levels))
    }

    fn read(&mut self, id: u32, block: &mut Reader) -> Result<()> {
        let (shown, levels): (i64, Vec<(Level, i64, i64)>) = block.read()?;
        self.rows.resize(self.keys.id_bound(), Row::default());
        self.clear(id);
        let mut row = Row { fed: 0, shown };
        for (level, derived, fed) in levels {
            *self.copies(id, level) = Copies { derived, fed };
            row.fed.gain(fed);
            self.withheld.extend((self.wanted(id, level) > fed).then_some((level, id)));
        }
        self.unshown.extend((row.fed != shown).then_some(id));
        self.rows[id as usize] = row;
        Ok(())
    }

    fn remove(&mut self, id: u32) {
        self.clear(id);
        self.keys.remove(id);
    }
}
