//! Choosing an index for a scan: one that narrows it, or one that has its rows in a wanted order.
//!
//! Nothing is estimated. An index is asked how many entries it has within the conditions, and the
//! blocks' statistics how many rows a plain scan would go through.

use std::sync::Arc;

use super::Scan;
use super::bounds::Bounds;
use crate::disk::segment::Order;
use crate::store::condition::Matcher;
use crate::{ErrorKind, Result};

/// This many rows are fetched through an index whatever the size of the table.
const FEW_ENTRIES: usize = 64;
/// Going through this many rows of a block costs about as much as fetching one by its slot.
const ROWS_PER_FETCH: usize = 20;

/// A way to a scan's rows through an index.
pub struct Route {
    /// Which one.
    pub source: RouteSource,
    pub(super) order: Order,
    pub(super) bounds: Bounds,
    /// Whether its bounds are whole values of the relation's key, which are quicker to look up.
    pub(super) is_by_key: bool,
}

/// What has an index.
pub enum RouteSource {
    /// The relation's key.
    Key,
    /// The index of this name.
    Index(String),
    /// The foreign key of this name.
    ForeignKey(String),
}

/// A route that is followed in order, for a reader who wants only the first rows.
pub struct Walk {
    /// The route.
    pub route: Route,
    /// Whether it is against the order in which the index was declared.
    pub is_reversed: bool,
    /// Rows come in the order of this many of the columns that were asked for.
    pub sorted_columns: usize,
    pub(super) is_backward: bool,
    /// How many rows the reader wants.
    pub(super) rows: usize,
    /// After this many entries it has cost more than reading all in no order, and does that.
    pub(super) patience: usize,
}

/// A column of ORDER BY.
#[derive(Clone, Copy, Debug)]
pub struct SortColumn {
    /// Its place in the relation.
    pub column: usize,
    /// Whether the greatest value comes first.
    pub is_descending: bool,
    /// Whether NULL comes before every value.
    pub has_nulls_first: bool,
}

impl Route {
    /// The places of the scan's conditions that its range stands for.
    pub fn conditions(&self) -> &[usize] {
        &self.bounds.conditions
    }
}

impl Scan {
    /// The same rows, through the index that narrows them most, if that is cheaper.
    pub fn narrowed(mut self) -> Result<Self> {
        let mut routes: Vec<_> = self.routes().filter(|it| !it.conditions().is_empty()).collect();
        // The likeliest comes first, so that the others are counted no further than it.
        routes.sort_by_key(|it| std::cmp::Reverse((it.is_by_key, it.conditions().len())));
        let mut by_blocks = None;
        for route in routes {
            let best = self.route.as_ref().map(|(_, entries)| *entries);
            if best.is_some_and(|entries| entries <= 1) {
                break;
            }
            let most = best.unwrap_or(self.most_entries() + 1);
            let Some(entries) = self.count(&route, most)?.filter(|&entries| entries < most) else {
                continue;
            };
            if entries > FEW_ENTRIES && by_blocks.is_none() {
                by_blocks = Some(self.cost_by_blocks()?);
            }
            if entries <= by_blocks.unwrap_or(0).max(FEW_ENTRIES) {
                self.route = Some((Arc::new(route), entries));
            }
        }
        Ok(self)
    }

    /// The same rows, for a reader who wants the first `rows` in an order, if an index has them in
    /// the order of at least its first column and that is cheaper. They come in that order until
    /// [`ScanCounts::has_left_order`](crate::store::ScanCounts::has_left_order).
    pub fn in_order(&self, wanted: &[SortColumn], rows: usize) -> Result<Option<Self>> {
        let walks = self.routes().filter_map(|route| self.walk_of(route, wanted, rows));
        let merit = |walk: &Walk| (walk.route.conditions().len(), walk.sorted_columns);
        let Some(mut walk) = walks.min_by_key(|walk| std::cmp::Reverse(merit(walk))) else {
            return Ok(None);
        };
        let cost = match &self.route {
            Some((route, ..=FEW_ENTRIES)) if route.order != walk.route.order => return Ok(None),
            Some((_, entries)) => *entries,
            None => self.cost_by_blocks()?,
        };
        let cost = cost.max(FEW_ENTRIES);
        if rows > cost || self.count(&walk.route, 0)?.is_none() {
            return Ok(None);
        }
        walk.patience = 2 * cost;
        Ok(Some(Self { walk: Some(Arc::new(walk)), counts: Arc::default(), ..self.clone() }))
    }

    /// Whether some index has a range for one of its conditions from the place `first` on.
    pub fn has_index_for(&self, first: usize) -> bool {
        self.routes().any(|route| route.conditions().iter().any(|&place| place >= first))
    }

    /// The most entries that are worth reading in place of a scan, whatever its conditions.
    pub fn most_entries(&self) -> usize {
        (self.estimate() / ROWS_PER_FETCH).max(FEW_ENTRIES)
    }

    /// The index that narrows it, and how many entries that has in its range.
    pub fn route(&self) -> Option<(&Route, usize)> {
        self.route.as_ref().map(|(route, entries)| (&**route, *entries))
    }

    /// The index that it follows in order.
    pub fn walk(&self) -> Option<&Walk> {
        self.walk.as_deref()
    }

    pub(super) fn matchers(&self) -> &[Matcher] {
        self.conditions.as_deref().unwrap_or_default()
    }

    pub(super) fn routes(&self) -> impl Iterator<Item = Route> {
        let (definition, shape) = (&self.relation.definition, self.relation.rows().shape());
        let named = shape.orders.iter().filter_map(move |order| {
            let index = definition.indexes.iter().find(|it| Order::new(&it.columns) == *order);
            let index = index.map(|index| RouteSource::Index(index.name.clone()));
            let source = index.or_else(|| {
                let mut keys = definition.foreign_keys();
                let (name, _) = keys.find(|(_, key)| Order::ascending(&key.columns) == *order)?;
                Some(RouteSource::ForeignKey(name.into()))
            });
            Some((source?, order))
        });
        let key = shape.key_order.iter().map(|order| (RouteSource::Key, order));
        key.chain(named).map(move |(source, order)| {
            let bounds = Bounds::new(order, &shape.places_of(order), self.matchers());
            let is_by_key =
                matches!(source, RouteSource::Key) && bounds.fixed == order.columns().len();
            Route { source, order: order.clone(), bounds, is_by_key }
        })
    }

    /// How many entries a route has, counted no further than `most`. It is `None` if a run is
    /// missing and cannot be written, for a database on a full disk can still be read.
    fn count(&self, route: &Route, most: usize) -> Result<Option<usize>> {
        if route.is_by_key {
            return Ok(Some(route.bounds.prefixes.len()));
        }
        let mut entries = 0;
        for (table, version) in self.tables() {
            let sources = match table.sorted(&route.order, version) {
                Err(error) if error.kind() == ErrorKind::Io => return Ok(None),
                sorted => sorted?.0,
            };
            for mut source in sources {
                for span in &route.bounds.spans {
                    if entries < most {
                        entries += source.find(span)?.len();
                    }
                }
            }
        }
        Ok(Some(entries))
    }

    /// How many rows could be fetched for the cost of a plain scan.
    fn cost_by_blocks(&self) -> Result<usize> {
        let rows = self.tables().map(|(table, _)| table.rows_to_test(self.matchers()));
        Ok(rows.sum::<Result<usize>>()? / ROWS_PER_FETCH)
    }

    /// Matches an index against a wanted order. A column that has one value is in every order.
    fn walk_of(&self, mut route: Route, wanted: &[SortColumn], rows: usize) -> Option<Walk> {
        let definition = &self.relation.definition;
        let on = |place| self.matchers().iter().filter(move |matcher| matcher.column == place);
        let is_constant = |place| on(place).any(|it| it.points().is_some_and(|all| all.len() <= 1));
        let order = route.order.clone();
        let places = self.relation.rows().shape().places_of(&order);
        let mut columns = (0..places.len()).filter(|&number| !is_constant(places[number]));
        let (mut direction, mut sorted_columns) = (None, 0);
        for sort in wanted {
            if !is_constant(sort.column) {
                let Some(number) = columns.next().filter(|&it| places[it] == sort.column) else {
                    break;
                };
                let is_backward = sort.is_descending != order.columns()[number].is_descending;
                if direction.is_some_and(|earlier| earlier != is_backward) {
                    break;
                }
                // Any condition passes only NULL, or only values.
                let is_mixed = definition.columns[sort.column].is_nullable()
                    && on(sort.column).next().is_none();
                if is_mixed && sort.has_nulls_first != sort.is_descending {
                    if number != route.bounds.fixed {
                        break;
                    }
                    route.bounds.move_nulls(&order);
                }
                direction = Some(is_backward);
            }
            sorted_columns += 1;
        }
        let is_backward = direction.filter(|_| !route.is_by_key)?;
        let declared = definition.indexes.iter().find(|it| Order::new(&it.columns) == order);
        let is_mirrored = matches!(route.source, RouteSource::Index(_))
            && declared.is_some_and(|index| index.columns[0].is_descending);
        let is_reversed = is_backward != is_mirrored;
        Some(Walk { route, is_reversed, sorted_columns, is_backward, rows, patience: 0 })
    }
}
