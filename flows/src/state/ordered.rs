//! Weighted rows in order, found by their value or by their place.
//!
//! Each copy of a row has a place, from 0. It is a B-tree whose branches count the copies under
//! each child, so both ways take logarithmic time:
//!
//! ```text
//! rows {a: 2, c: 1, d: 3}      c has the places 2..3, the place 4 is d's, and b would have 2..2
//! ```

mod layout;
mod partitions;

use std::ops::Range;

use freshet_storage::data::Key;

pub(crate) use self::layout::{Decoded, Layout};
pub(crate) use self::partitions::{Change, Notes, Partition, Partitions};
use super::key_bytes;
use crate::weighted::Weight;

/// A node with more rows or children than this is split. One is dropped only when it is empty.
const MAX_WIDTH: usize = 32;

/// A row of a partition, which sorts as the row does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Row {
    /// What its peers share: the keys of the ORDER BY.
    pub peers: Key,
    pub rest: Key,
}

impl Row {
    pub fn heap_bytes(&self) -> usize {
        key_bytes(&self.peers) + key_bytes(&self.rest)
    }

    /// Its memory in a tree, whose nodes are a little over half full.
    fn bytes(&self) -> usize {
        2 * size_of::<(Self, i64)>() + self.heap_bytes()
    }
}

#[derive(Default)]
pub(crate) struct Ordered {
    root: Node,
    copies: i64,
    bytes: usize,
}

enum Node {
    /// Every weight is above zero.
    Leaf(Vec<(Row, i64)>),
    Branch(Vec<Child>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

struct Child {
    /// Above every row of the children before it, and not above its own. The first child's is unused.
    bound: Row,
    copies: i64,
    node: Node,
}

impl Node {
    /// Adds a weight to a row, unless it would fall below zero.
    fn add(&mut self, row: &Row, weight: i64, bytes: &mut usize) -> Option<()> {
        match self {
            Self::Leaf(rows) => match rows.binary_search_by(|(held, _)| held.cmp(row)) {
                Ok(at) if rows[at].1 == -weight => {
                    *bytes -= rows.remove(at).0.bytes();
                    rows.shrink_to(3 * rows.len());
                }
                Ok(at) if rows[at].1 > -weight => rows[at].1.gain(weight),
                Err(at) if weight > 0 => {
                    // Most partitions are small, and a vector would start with room for four.
                    rows.reserve_exact(usize::from(rows.is_empty()));
                    rows.insert(at, (row.clone(), weight));
                    *bytes += row.bytes();
                }
                _ => return None,
            },
            Self::Branch(children) => {
                let at = children[1..].partition_point(|child| child.bound <= *row);
                let child = &mut children[at];
                child.node.add(row, weight, bytes)?;
                child.copies.gain(weight);
                if child.copies == 0 {
                    children.remove(at);
                } else if let Some(later) = child.node.split() {
                    child.copies -= later.copies;
                    children.insert(at + 1, later);
                }
            }
        }
        Some(())
    }

    /// Its later half, if it is too wide.
    fn split(&mut self) -> Option<Child> {
        fn later_half<T>(items: &mut Vec<T>) -> Option<Vec<T>> {
            let later = (items.len() > MAX_WIDTH).then(|| items.split_off(MAX_WIDTH / 2))?;
            items.shrink_to_fit();
            Some(later)
        }
        Some(match self {
            Self::Leaf(rows) => {
                let rows = later_half(rows)?;
                let copies = rows.iter().map(|(_, weight)| weight).sum();
                Child { bound: rows[0].0.clone(), copies, node: Self::Leaf(rows) }
            }
            Self::Branch(children) => {
                let children = later_half(children)?;
                let copies = children.iter().map(|child| child.copies).sum();
                Child { bound: children[0].bound.clone(), copies, node: Self::Branch(children) }
            }
        })
    }
}

impl Ordered {
    /// How many places it has.
    pub fn copies(&self) -> i64 {
        self.copies
    }

    /// About the memory that it holds outside itself.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds a weight that is not zero. It gives `None`, and does nothing, if the row would then
    /// have fewer than no copies.
    pub fn add(&mut self, row: &Row, weight: i64) -> Option<()> {
        self.root.add(row, weight, &mut self.bytes)?;
        self.copies.gain(weight);
        if let Some(later) = self.root.split() {
            let (copies, node) = (self.copies - later.copies, std::mem::take(&mut self.root));
            let bound = Row { peers: Key::EMPTY, rest: Key::EMPTY };
            self.root = Node::Branch(vec![Child { bound, copies, node }, later]);
        }
        while let Node::Branch(children) = &mut self.root
            && children.len() <= 1
        {
            self.root = children.pop().map(|only| only.node).unwrap_or_default();
        }
        Some(())
    }

    /// The place at which `is_before` stops being true. It may be asked about rows that have gone.
    pub fn partition_point(&self, is_before: impl Fn(&Row) -> bool) -> i64 {
        let (mut node, mut place) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(rows) => {
                    let before = &rows[..rows.partition_point(|(row, _)| is_before(row))];
                    return place + before.iter().map(|(_, weight)| weight).sum::<i64>();
                }
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|child| is_before(&child.bound));
                    place += children[..at].iter().map(|child| child.copies).sum::<i64>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// The place after a row's last copy, or where its first would be.
    pub fn end_of(&self, row: &Row) -> i64 {
        self.partition_point(|held| held <= row)
    }

    /// The places of the rows that have these keys.
    pub fn peers(&self, keys: &Key) -> Range<i64> {
        self.partition_point(|row| row.peers < *keys)
            ..self.partition_point(|row| row.peers <= *keys)
    }

    /// The row that has a place, and all of its places.
    pub fn at(&self, place: i64) -> (&Row, Range<i64>) {
        let (rows, start) = self.leaf_from(place);
        (&rows[0].0, start..start + rows[0].1)
    }

    /// The rows that have some places, each with those of them that are its own.
    pub fn range(&self, places: Range<i64>) -> impl Iterator<Item = (&Row, Range<i64>)> {
        let (end, mut next, mut rows) = (places.end.min(self.copies), places.start, &[][..]);
        std::iter::from_fn(move || {
            let first = (next < end).then_some(next)?;
            if rows.is_empty() {
                (rows, next) = self.leaf_from(first);
            }
            let (row, weight) = rows.split_off_first()?;
            next += weight;
            Some((row, first..next.min(end)))
        })
    }

    /// The rows of a leaf from the one that has `place`, and that row's first place.
    fn leaf_from(&self, place: i64) -> (&[(Row, i64)], i64) {
        assert!((0..self.copies).contains(&place), "no row has the place {place}");
        let (mut node, mut start) = (&self.root, 0);
        let mut is_passed = |copies: i64| {
            let is_passed = start + copies <= place;
            start += if is_passed { copies } else { 0 };
            is_passed
        };
        loop {
            match node {
                Node::Leaf(rows) => {
                    let passed = rows.iter().take_while(|(_, weight)| is_passed(*weight)).count();
                    return (&rows[passed..], start);
                }
                Node::Branch(children) => {
                    let passed = children.iter().take_while(|child| is_passed(child.copies));
                    node = &children[passed.count()].node;
                }
            }
        }
    }
}
