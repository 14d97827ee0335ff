//! Joins. The condition decides which operator runs.

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, NullEquality};
use datafusion::logical_expr::{self as logical, Expr, JoinType, LogicalPlan};
use freshet_sql::written;
use freshet_sql::{condition_terms, convert_error};
use freshet_storage::Result;
use freshet_storage::data::SqlType;

use super::condition::Condition;
use super::fallible::Fallible;
use super::time::FREED;
use super::{Compiler, Stream, columns, expressions, unmaintainable};
use crate::append_only::is_append_only;
use crate::operators::{
    Consolidate, Join, JoinKey, Lone, Matching, OuterJoin, RangeJoin, Reach, Semi, SemiJoin, Side,
    SummedJoin, Unpaired,
};
use crate::time::{Finality, Horizon};
use crate::uniqueness::is_unique_in;

/// A join, with what its operators are made from.
struct Planned<'a> {
    join: &'a logical::Join,
    condition: Condition,
    /// The columns of both sides, which the condition sees even where the output does not.
    schema: DFSchema,
    lone: [Option<Lone>; 2],
    shows_pairs: bool,
    /// The side whose rows matter only for their totals.
    summed: Option<usize>,
}

impl Compiler {
    pub(super) fn join(&mut self, join: &logical::Join, wanted: &[usize]) -> Result<Stream> {
        let (matched, unmatched) = (Some(Lone::Matched), Some(Lone::Unmatched));
        let (lone, shows_pairs) = match join.join_type {
            JoinType::Inner => ([None, None], true),
            JoinType::Left => ([unmatched, None], true),
            JoinType::Right => ([None, unmatched], true),
            JoinType::Full => ([unmatched, unmatched], true),
            JoinType::LeftSemi => ([matched, None], false),
            JoinType::LeftAnti => ([unmatched, None], false),
            other => return Err(unmaintainable(format_args!("a {other} join"))),
        };
        let schema = join.left.schema().join(join.right.schema()).map_err(convert_error)?;
        let condition = Condition::of(join);
        let mut planned = Planned { join, condition, schema, lone, shows_pairs, summed: None };
        planned.summed =
            self.only_added.take().and_then(|added| planned.summed_side(wanted, &added));
        let condition = &planned.condition;
        if join.null_aware && !(condition.is_keys_alone() && condition.keys.len() == 1) {
            return Err(unmaintainable("NOT IN with a second condition"));
        }
        let Some(filter) = join.filter.as_ref().filter(|_| !condition.is_keys_alone()) else {
            return self.equi_join(&planned, wanted);
        };
        if join.join_type != JoinType::Inner || planned.gains_by_search() {
            return self.range_join(&planned, filter, wanted);
        }
        let (held, finality) = planned.tested(wanted, std::slice::from_ref(filter))?;
        let pairs = self.equi_join(&planned, &held)?;
        let tested = self.filter(pairs, &planned.schema, &held, filter, wanted)?;
        Ok(self.finalising(tested, finality))
    }

    /// The pairs, or the rows, that equal keys alone give.
    fn equi_join(&mut self, planned: &Planned, wanted: &[usize]) -> Result<Stream> {
        let mut input = |side: usize| -> Result<_> {
            let (stream, types) = self.join_input(planned, side, wanted)?;
            if !planned.shows_pairs || !planned.may_cancel(side) {
                return Ok((stream, types));
            }
            Ok((self.add([stream], Consolidate::new(types.clone()), "Net change"), types))
        };
        let ((left, left_types), (right, right_types)) = (input(0)?, input(1)?);
        let (inputs, key, label) = ([left, right], planned.key(), planned.label());
        let inner = |key, left_types| Join::new(key, [left_types, right_types.clone()]);
        let joined = match planned.join.join_type {
            // A NULL to come may match any key, so NOT IN frees none.
            _ if planned.join.null_aware => {
                return Ok(self.add(inputs, SemiJoin::new(Semi::NotIn, key, left_types), label));
            }
            _ if let Some(side) = planned.summed => {
                self.add(inputs, SummedJoin::new(key, [left_types, right_types], side), label)
            }
            JoinType::Inner => self.add(inputs, inner(key, left_types), label),
            JoinType::LeftSemi => {
                self.add(inputs, SemiJoin::new(Semi::Exists, key, left_types), label)
            }
            JoinType::LeftAnti => {
                self.add(inputs, SemiJoin::new(Semi::NotExists, key, left_types), label)
            }
            _ => {
                let preserved = planned.lone.map(|lone| lone.is_some());
                self.add(inputs, OuterJoin::new(inner(key, left_types), preserved), label)
            }
        };
        let [left, right] = [0, 1].map(|side| planned.key_operands(side));
        self.free_by_time(&joined, &[(planned.input(0), &left), (planned.input(1), &right)]);
        Ok(joined)
    }

    fn range_join(&mut self, planned: &Planned, filter: &Expr, wanted: &[usize]) -> Result<Stream> {
        let lifetimes = [0, 1].map(|side| planned.lifetime(side));
        let untils = lifetimes.iter().flatten().map(|(until, _)| *until);
        let tested = Vec::from_iter(untils.chain([filter]).cloned());
        let (ref held, finality) = planned.tested(wanted, &tested)?;
        let searchable = planned.condition.searchable();
        let searched = &searchable[..searchable.len().min(2)];
        let mut input = |side: usize| -> Result<_> {
            let (stream, types) = self.join_input(planned, side, held)?;
            let (held, wanted) = (planned.places(side, held), planned.places(side, wanted));
            let (until, horizons) = lifetimes[side].clone().unzip();
            // If any of these fails, the row is tested with the whole condition, in its order.
            let bounds = searchable.iter().map(|inequality| &inequality.operands[side]);
            let bounds: Vec<_> = bounds.chain(until).cloned().collect();
            let held_side = Side {
                types: types[planned.condition.keys.len()..].to_vec(),
                shown: (0..held.len()).filter(|&place| wanted.contains(&held[place])).collect(),
                lone: planned.lone[side],
                bounds: expressions(planned.input(side).schema(), &held, &bounds)?,
                nulls_pass: searched.iter().map(|inequality| inequality.nulls_pass).collect(),
                horizons: horizons.unwrap_or_default(),
            };
            Ok((stream, types, held_side))
        };
        let ((left, left_types, left_side), (right, right_types, right_side)) =
            (input(0)?, input(1)?);
        let reaches =
            searched.iter().map(|by| Reach { below: by.lesser == 1, inclusive: by.inclusive });
        let matching = Matching {
            key: planned.key(),
            reaches: reaches.collect(),
            condition: expressions(&planned.schema, held, std::slice::from_ref(filter))?,
            is_exact: planned.condition.is_exact(),
        };
        let join = RangeJoin::new(matching, [left_side, right_side], planned.shows_pairs);
        let freed = match lifetimes {
            [Some(_), Some(_)] => Some(FREED),
            [Some(_), None] => Some("; the watermark frees only its left rows"),
            [None, Some(_)] => Some("; the watermark frees only its right rows"),
            [None, None] => None,
        };
        let mut inputs = vec![left, right];
        // A recursion finishes its operators at each level, when its inputs may not be whole.
        if freed.is_none() && self.loops.is_empty() && planned.can_hold_unpaired(&left_types) {
            let unpaired = Unpaired::new(planned.key(), [left_types, right_types]);
            inputs = vec![self.add(inputs, unpaired, "Rows whose key only one side has")];
        }
        let joined = self.add(inputs, join, planned.label());
        let joined = self.freeing(joined, freed);
        Ok(self.finalising(joined, finality))
    }

    /// One side's key, and then its columns among the `held` ones of both sides.
    fn join_input(
        &mut self,
        planned: &Planned,
        side: usize,
        held: &[usize],
    ) -> Result<(Stream, Vec<SqlType>)> {
        let payload = columns(planned.input(side).schema(), &planned.places(side, held));
        self.stored(planned.input(side), [planned.key_operands(side), payload].concat())
    }
}

impl Planned<'_> {
    fn input(&self, side: usize) -> &LogicalPlan {
        [&self.join.left, &self.join.right][side]
    }

    /// The columns that a test of pairs by `exprs` takes, and when its errors are final.
    fn tested(&self, wanted: &[usize], exprs: &[Expr]) -> Result<(Vec<usize>, Option<Finality>)> {
        let (join_type, schema) = (JoinType::Inner, self.schema.clone().into());
        let pairs = LogicalPlan::Join(logical::Join { join_type, schema, ..self.join.clone() });
        Fallible::new(&pairs, wanted, exprs).map(|tested| (tested.held, tested.finality))
    }

    /// Of some places among the columns of both sides, those of one side, as places in it.
    fn places(&self, side: usize, places: &[usize]) -> Vec<usize> {
        let width = self.join.left.schema().fields().len();
        let own = places.iter().filter(|&&place| (place >= width) == (side == 1));
        own.map(|place| place - side * width).collect()
    }

    fn key_operands(&self, side: usize) -> Vec<Expr> {
        self.condition.keys.iter().map(|key| key.operands[side].clone()).collect()
    }

    fn key(&self) -> JoinKey {
        let keys = self.condition.keys.iter();
        JoinKey { nulls_match: keys.map(|key| key.nulls_match || self.join.null_aware).collect() }
    }

    /// A side with many rows for a key, all of whose `wanted` columns are only `added` up.
    fn summed_side(&self, wanted: &[usize], added: &[Column]) -> Option<usize> {
        let is_summed = |&side: &usize| {
            let is_added = |place| {
                let column @ (_, field) = self.input(side).schema().qualified_field(place);
                let sql_type = SqlType::holding(field.data_type());
                added.contains(&column.into()) && sql_type.is_some_and(SummedJoin::adds_up)
            };
            self.places(side, wanted).into_iter().all(is_added)
                && !is_unique_in(self.input(side), &self.key_operands(side))
        };
        let is_plain = self.join.join_type == JoinType::Inner && self.condition.is_keys_alone();
        (0..2).find(is_summed).filter(|_| is_plain)
    }

    /// Whether it should keep its rows in order. Where one side of an inner join has a single row for each
    /// key and never changes it, each row of the other is tested once, and no search does better.
    fn gains_by_search(&self) -> bool {
        let is_settled = |side| {
            let rows = self.input(side);
            is_append_only(rows) && is_unique_in(rows, &self.key_operands(side))
        };
        let is_freed = |side| self.lifetime(side).is_some();
        let sides = || [0, 1].into_iter();
        !self.condition.searchable().is_empty()
            && (self.join.join_type != JoinType::Inner
                || !sides().any(is_settled)
                || sides().any(is_freed))
    }

    /// Whether a row has no part in it until the other side has its key. `types` begin with the key's.
    fn can_hold_unpaired(&self, types: &[SqlType]) -> bool {
        let key = &types[..self.condition.keys.len()];
        self.join.join_type == JoinType::Inner
            && !key.is_empty()
            && key.iter().all(|it| it.is_same_when_equal())
    }

    /// Whether it pays to net a side's change: it often cancels, or each row of it meets all others.
    fn may_cancel(&self, side: usize) -> bool {
        let replaces_rows = |node: &LogicalPlan| {
            Ok(matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)))
        };
        let rows = self.input(side);
        (self.condition.keys.is_empty() && !is_append_only(rows))
            || rows.exists(replaces_rows).unwrap_or(true)
    }

    /// A value of a side's rows, and the horizons past which such a row has no more to do: no row
    /// that matches it can come or go, and it cannot go itself.
    fn lifetime(&self, side: usize) -> Option<(&Expr, Vec<Horizon>)> {
        let (own, other) = (self.input(side), self.input(1 - side));
        self.condition.orders().filter(|(lesser, _)| *lesser != side).find_map(|(_, operands)| {
            let mut horizons = vec![Horizon::of(other, &operands[1 - side])?];
            if !is_append_only(own) {
                horizons.push(Horizon::of(own, &operands[side])?);
            }
            Some((&operands[side], horizons))
        })
    }

    fn label(&self) -> String {
        let Self { join, condition, .. } = self;
        let equals = match join.null_equality {
            NullEquality::NullEqualsNull => "IS NOT DISTINCT FROM",
            NullEquality::NullEqualsNothing => "=",
        };
        let keys = join
            .on
            .iter()
            .map(|(left, right)| format!("{} {equals} {}", written(left), written(right)));
        let rest = join.filter.iter().flat_map(condition_terms).map(written);
        let terms: Vec<_> = keys.chain(rest).collect();
        let kind = match join.join_type {
            _ if join.null_aware => "Anti join for NOT IN",
            JoinType::Inner if terms.is_empty() => return "Cross join".into(),
            JoinType::Left => "Left join",
            JoinType::Right => "Right join",
            JoinType::Full => "Full join",
            JoinType::LeftSemi => "Semi join",
            JoinType::LeftAnti => "Anti join",
            _ => "Join",
        };
        let mut label = format!("{kind} on {}", terms.join(" AND "));
        label += match condition.keys[..] {
            _ if self.summed == Some(0) => "; keeps totals of its left rows",
            _ if self.summed == Some(1) => "; keeps totals of its right rows",
            _ if condition.is_keys_alone() => "",
            _ if self.gains_by_search() => "; searches a range",
            [] => "; compares with all rows",
            _ => "; compares with all rows of the key",
        };
        label
    }
}
