//! A set of small numbers that says, with one read of memory, how many of them are below another.
//!
//! ```text
//! numbers 0, 2, 3, 65      words 1101, 10      before 0, 3      65 has the rank 3
//! ```

/// With fewer numbers in each 64, a sorted list is smaller.
const LEAST_IN_WORD: u64 = 4;

/// For every 64 numbers from 0, which of them it has, and how many before them.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Ranks(Vec<(u64, usize)>);

impl Ranks {
    /// The set of some rising numbers, unless they are too sparse for it.
    pub fn of(numbers: impl ExactSizeIterator<Item = u64> + Clone) -> Option<Self> {
        let count = numbers.clone().last()? / 64 + 1;
        if count * LEAST_IN_WORD > numbers.len() as u64 {
            return None;
        }
        let mut words = vec![0; count as usize];
        numbers.for_each(|number| words[(number / 64) as usize] |= 1 << (number % 64));
        Some(Self::of_words(words))
    }

    /// The set that has these [`words`](Ranks::words).
    pub fn of_words(words: impl IntoIterator<Item = u64>) -> Self {
        let mut count = 0;
        let counted = |word: u64| {
            let before = count;
            count += word.count_ones() as usize;
            (word, before)
        };
        Self(words.into_iter().map(counted).collect())
    }

    /// A bit for each number, lowest first.
    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|&(word, _)| word)
    }

    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |&(word, before)| before + word.count_ones() as usize)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// How many are below a number and whether it has that, if its words reach so far.
    #[inline]
    pub fn rank(&self, number: u64) -> Option<(usize, bool)> {
        let (&(word, before), bit) = (self.0.get((number / 64) as usize)?, 1 << (number % 64));
        Some((before + (word & (bit - 1)).count_ones() as usize, word & bit != 0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_the_numbers_before_each_and_refuses_sparse_ones() {
        let numbers = Vec::from_iter((0..30).chain(63..65).chain([200]));
        let ranks = Ranks::of(numbers.iter().copied()).unwrap();
        for number in 0..256 {
            let below = numbers.partition_point(|&held| held < number);
            assert_eq!(ranks.rank(number), Some((below, numbers.contains(&number))));
        }
        assert_eq!((ranks.len(), ranks.rank(256)), (33, None));
        assert_eq!(Ranks::of_words(ranks.words()), ranks);
        assert_eq!(Ranks::of(numbers[29..].iter().copied()), None);
    }
}
