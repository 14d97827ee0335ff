//! Scans that go through an index whatever that costs, for a caller who has asked for one.

use std::sync::Arc;

use super::Scan;
use super::route::{Route, RouteSource, Walk};
use crate::{Result, error};

/// The first batch of a walk has about this many rows, and each later one twice as many.
const FIRST_ROWS: usize = 16;

impl Scan {
    /// The same rows, through an index whose range stands for all its conditions.
    pub fn through_index(self) -> Result<Self> {
        let route = self.exact_route(|_| true)?;
        Ok(Self { route: Some((Arc::new(route), 0)), ..self })
    }

    /// The same rows, in the order of the relation's key. Its conditions must be a range of that.
    pub fn along_key(self, is_backward: bool) -> Result<Self> {
        let route = self.exact_route(|route| matches!(route.source, RouteSource::Key))?;
        let walk = Walk {
            sorted_columns: route.order.columns().len(),
            route,
            is_reversed: is_backward,
            is_backward,
            rows: FIRST_ROWS,
            patience: usize::MAX,
        };
        Ok(Self { walk: Some(Arc::new(walk)), ..self })
    }

    fn exact_route(&self, suits: impl Fn(&Route) -> bool) -> Result<Route> {
        let is_exact = |route: &Route| route.conditions().len() == self.matchers().len();
        self.routes().find(|route| is_exact(route) && suits(route)).ok_or_else(|| {
            let name = &self.relation.definition.name;
            error!(Unsupported, "\"{name}\" cannot be read through that index. Use a query")
        })
    }
}
