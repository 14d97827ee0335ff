//! Search trees of points with two coordinates, for a join on up to two inequalities.
//!
//! A tree is a treap in the order of the first coordinate, and each node knows the least and the
//! greatest second coordinate under it. So every subtree lies in a known box, and a search leaves
//! out the boxes that it misses. With intervals as (start, end), that finds those around a value.
//!
//! A search takes many weighted probes at once, and also leaves out a box where the weights of the
//! probes that cover it cancel:
//!
//! ```text
//! points 1 2 3 4 5 6 7 8 9    probes (above 3) -1, (above 5) +1    found 4 -1, 5 -1
//! ```

use std::cmp::Ordering;

use freshet_storage::data::{Key, Value, Zeros};

use crate::state::{key_bytes, vector_bytes};
use crate::weighted::Weight;

pub(super) type Point = [Key; 2];

/// The top node of a tree.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Tree(u32);

impl Tree {
    const EMPTY: Self = Self(u32::MAX);
}

impl Default for Tree {
    fn default() -> Self {
        Self::EMPTY
    }
}

/// Which values of one coordinate a probe finds.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// Those below its own, or else those above.
    pub below: bool,
    /// Its own as well.
    pub inclusive: bool,
}

impl Reach {
    fn finds(self, value: &Key, own: &Key) -> bool {
        match value.cmp(own) {
            Ordering::Equal => self.inclusive,
            order => order.is_lt() == self.below,
        }
    }
}

/// A node whose point is searched from, and a weight.
pub(super) type Probe = (u32, i64);

struct Node {
    point: Point,
    children: [Tree; 2],
    /// The nodes of its subtree with the least second coordinate, and with the greatest.
    span: [u32; 2],
}

/// Nodes by dense ids, each in one tree at most.
#[derive(Default)]
pub(super) struct Forest {
    nodes: Vec<Node>,
    heap_bytes: usize,
}

/// Where a node stands in the heap order. It is a mix of the id's bits, with no ties.
fn priority(id: u32) -> u32 {
    let mix = |bits: u32, factor: u32| (bits ^ bits >> 16).wrapping_mul(factor);
    mix(mix(id, 0x85eb_ca6b), 0xc2b2_ae35)
}

impl Forest {
    pub fn bytes(&self) -> usize {
        vector_bytes(&self.nodes) + self.heap_bytes
    }

    pub fn point(&self, id: u32) -> &Point {
        &self.nodes[id as usize].point
    }

    /// Gives a point to a node that is in no tree.
    pub fn place(&mut self, id: u32, point: Point) {
        let blank =
            || Node { point: [Key::EMPTY; 2], children: [Tree::EMPTY; 2], span: [u32::MAX; 2] };
        self.nodes.resize_with(self.nodes.len().max(id as usize + 1), blank);
        self.heap_bytes += point.iter().map(key_bytes).sum::<usize>();
        let old = std::mem::replace(&mut self.nodes[id as usize].point, point);
        self.heap_bytes -= old.iter().map(key_bytes).sum::<usize>();
    }

    /// Which child of `parent` leads to the place of `id`.
    fn way(&self, parent: u32, id: u32) -> usize {
        usize::from((&self.point(id)[0], id) > (&self.point(parent)[0], parent))
    }

    fn child(&self, parent: u32, way: usize) -> Tree {
        self.nodes[parent as usize].children[way]
    }

    /// The tree of `parent` with one child replaced.
    fn adopt(&mut self, parent: u32, way: usize, child: Tree) -> Tree {
        self.nodes[parent as usize].children[way] = child;
        let mut span = [parent; 2];
        for child in self.nodes[parent as usize].children.iter().filter(|c| **c != Tree::EMPTY) {
            let [least, greatest] = self.nodes[child.0 as usize].span;
            span[0] = std::cmp::min_by_key(span[0], least, |&id| &self.point(id)[1]);
            span[1] = std::cmp::max_by_key(span[1], greatest, |&id| &self.point(id)[1]);
        }
        self.nodes[parent as usize].span = span;
        Tree(parent)
    }

    pub fn insert(&mut self, tree: Tree, id: u32) -> Tree {
        if tree == Tree::EMPTY || priority(id) > priority(tree.0) {
            let [before, after] = self.split(tree, id);
            self.nodes[id as usize].children[0] = before;
            return self.adopt(id, 1, after);
        }
        let way = self.way(tree.0, id);
        let child = self.insert(self.child(tree.0, way), id);
        self.adopt(tree.0, way, child)
    }

    /// The nodes before the place of `id`, and those after.
    fn split(&mut self, tree: Tree, id: u32) -> [Tree; 2] {
        if tree == Tree::EMPTY {
            return [tree; 2];
        }
        let way = self.way(tree.0, id);
        let mut parts = self.split(self.child(tree.0, way), id);
        parts[1 - way] = self.adopt(tree.0, way, parts[1 - way]);
        parts
    }

    /// Takes out a node that is in the tree.
    pub fn remove(&mut self, tree: Tree, id: u32) -> Tree {
        if tree.0 == id {
            return self.merge(self.nodes[id as usize].children);
        }
        let way = self.way(tree.0, id);
        let child = self.remove(self.child(tree.0, way), id);
        self.adopt(tree.0, way, child)
    }

    fn merge(&mut self, mut parts: [Tree; 2]) -> Tree {
        if let [Tree::EMPTY, only] | [only, Tree::EMPTY] = parts {
            return only;
        }
        let side = usize::from(priority(parts[1].0) > priority(parts[0].0));
        let top = parts[side].0;
        parts[side] = self.child(top, 1 - side);
        let child = self.merge(parts);
        self.adopt(top, 1 - side, child)
    }

    /// Gives `found` each node for which the weights of the probes that find it do not cancel, with
    /// their sum. A coordinate with no reach is of no account.
    pub fn search(
        &self,
        tree: Tree,
        reaches: &[Reach],
        probes: &mut [Probe],
        found: &mut impl FnMut(u32, i64),
    ) {
        if tree != Tree::EMPTY {
            // No value sorts before the empty key, or after NULL.
            let ends = [&Key::EMPTY, &Key::of([&Value::Null], Zeros::Equal)];
            Search { forest: self, reaches, found }.visit(tree, ends, probes, 0);
        }
    }
}

struct Search<'a, F> {
    forest: &'a Forest,
    reaches: &'a [Reach],
    found: &'a mut F,
}

impl<F: FnMut(u32, i64)> Search<'_, F> {
    fn finds(&self, probe: u32, axis: usize, value: &Key) -> bool {
        let own = &self.forest.point(probe)[axis];
        self.reaches.get(axis).is_none_or(|reach| reach.finds(value, own))
    }

    /// The tree's first coordinates lie between `ends`. Besides `probes`, there are some that find
    /// all of it, whose weights add up to `covering`.
    fn visit(&mut self, tree: Tree, ends: [&Key; 2], probes: &mut [Probe], mut covering: i64) {
        let forest = self.forest;
        let Some(Node { point, children, span }) = forest.nodes.get(tree.0 as usize) else {
            return;
        };
        let edges = [ends, span.map(|id| &forest.point(id)[1])];
        let mut crossing = 0;
        for place in 0..probes.len() {
            let (probe, weight) = probes[place];
            match [0, 1].map(|axis| edges[axis].map(|edge| self.finds(probe, axis, edge))) {
                [[false, false], _] | [_, [false, false]] => {}
                [[true, true], [true, true]] => covering.gain(weight),
                _ => {
                    probes.swap(crossing, place);
                    crossing += 1;
                }
            }
        }
        if crossing == 0 && covering == 0 {
            return;
        }
        let (probes, mut sum) = (&mut probes[..crossing], covering);
        for &(probe, weight) in &*probes {
            if self.finds(probe, 0, &point[0]) && self.finds(probe, 1, &point[1]) {
                sum.gain(weight);
            }
        }
        if sum != 0 {
            (self.found)(tree.0, sum);
        }
        self.visit(children[0], [ends[0], &point[0]], probes, covering);
        self.visit(children[1], [&point[0], ends[1]], probes, covering);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(n: i64) -> Key {
        Key::of(&[n.into()], Zeros::Equal)
    }

    fn depth(forest: &Forest, tree: Tree) -> usize {
        let below = |node: &Node| node.children.map(|child| depth(forest, child));
        forest.nodes.get(tree.0 as usize).map(below).map_or(0, |[a, b]| 1 + a.max(b))
    }

    #[test]
    fn a_search_finds_what_testing_every_point_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut forest, mut tree, mut held) = (Forest::default(), Tree::EMPTY, [false; 200]);
        (0..200).for_each(|id| forest.place(id, [(); 2].map(|()| key(random.i64(-20..20)))));
        for _ in 0..2000 {
            let id = random.u32(..200);
            held[id as usize] ^= true;
            tree =
                if held[id as usize] { forest.insert(tree, id) } else { forest.remove(tree, id) };

            let reaches =
                [(); 2].map(|()| Reach { below: random.bool(), inclusive: random.bool() });
            let reaches = &reaches[..random.usize(..3)];
            let mut probes = [(); 3].map(|()| (random.u32(..200), random.i64(-1..2)));
            let sum = |id: u32| -> i64 {
                let finds = |(probe, _): &&Probe| {
                    let axes = reaches.iter().zip(forest.point(id)).zip(forest.point(*probe));
                    axes.into_iter().all(|((reach, value), own)| reach.finds(value, own))
                };
                probes.iter().filter(finds).map(|(_, weight)| weight).sum()
            };
            let sums = (0..200).filter(|&id| held[id as usize]).map(|id| (id, sum(id)));
            let expected: Vec<_> = sums.filter(|&(_, sum)| sum != 0).collect();
            let mut found = Vec::new();
            forest.search(tree, reaches, &mut probes, &mut |id, sum| found.push((id, sum)));
            found.sort_unstable();
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn rising_points_make_a_shallow_tree() {
        let (mut forest, mut tree) = (Forest::default(), Tree::EMPTY);
        for id in 0..20_000 {
            forest.place(id, [key(id.into()), Key::EMPTY]);
            tree = forest.insert(tree, id);
        }
        assert!(depth(&forest, tree) < 50);
    }
}
