//! Adding, listing, calling and removing functions, and keeping their views true meanwhile.

use freshet_actors::{block_on, check_outside_recorder};
use freshet_sql::extend::{Function, check_function_name, refuse_reserved};
use freshet_storage::added::{Additions, NeededFunction};
use freshet_storage::store::Catalog;
use freshet_storage::{Definition, Error, FromValue, Isolation, Result, bail};

use crate::opening::Core;
use crate::{Database, Params, quote_identifier};

impl Database {
    /// Adds a function for SQL to call, in place of any that has its name. It lasts until it is
    /// removed or the database is closed, so a program adds its functions after each open.
    ///
    /// Materialized views that wait for it go on, and those that were computed with another
    /// [version](Function::version) of it are refreshed. While a view uses a function, only another
    /// version with the same signature can replace it.
    pub fn add_function(&self, function: Function) -> Result<()> {
        let core = self.opening.admin("add a function")?;
        let name = function.name();
        function.check()?;
        check_function_name(name)?;
        let former = core.change_functions(|added, catalog| {
            let former = added.functions.insert(name.into(), function.clone());
            if let Some(former) = former.as_ref().filter(|&former| *former != function) {
                users(former, catalog)
                    .try_for_each(|view| check_successor(former, &function, view, catalog))?;
            }
            Ok(former)
        })?;
        let refreshed = self.refresh_outdated(core, name).or_else(|cause| {
            core.engine.store().space.added.change(|added| match former {
                Some(former) => Ok(added.functions.insert(name.into(), former)),
                None => Ok(added.functions.remove(name)),
            })?;
            Err(cause.within(format_args!(
                "the views of {name}() cannot be refreshed for its new version"
            )))
        });
        core.results.clear();
        core.engine.wake_views();
        refreshed
    }

    /// Refreshes the views of a function that differ from what has been added only in version. A
    /// replica's follow those of its primary.
    fn refresh_outdated(&self, core: &Core, function: &str) -> Result<()> {
        let catalog = core.engine.store().latest().catalog;
        let added = catalog.added().get();
        let is_outdated = |view: &&Definition| {
            let updated = view.view.as_ref().and_then(|view| view.needs.updated(&added));
            updated.is_some_and(|needs| needs.functions.iter().any(|it| it.name == function))
                && view.is_materialized()
                && !catalog.has_own_history(view)
        };
        let views =
            Vec::from_iter(catalog.relations().map(|it| &*it.definition).filter(is_outdated));
        if views.is_empty() || core.engine.is_replica() {
            return Ok(());
        }
        self.transact(Isolation::ReadCommitted, |transaction| {
            for view in &views {
                let [schema, name] = [view.name.schema(), view.name.bare()].map(quote_identifier);
                transaction.execute(&format!("REFRESH MATERIALIZED VIEW {schema}.{name}"), ())?;
            }
            Ok::<_, Error>(())
        })
    }

    /// Removes a function, and says whether it was there. It is refused while a materialized view
    /// uses it. Queries that are under way keep it.
    pub fn remove_function(&self, name: &str) -> Result<bool> {
        let core = self.opening.admin("remove a function")?;
        let name = name.to_ascii_lowercase();
        refuse_reserved(&name)?;
        let was_there = core.change_functions(|added, catalog| {
            let Some(removed) = added.functions.remove(&name) else { return Ok(false) };
            let user = users(&removed, catalog).next().map(|view| &view.name);
            if let Some(view) = user {
                bail!(HasDependents, "the view \"{view}\" uses {name}(). Drop or replace it first");
            }
            Ok(true)
        });
        core.results.clear();
        was_there
    }

    /// The functions that have been added, in the order of their names.
    pub fn functions(&self) -> Result<Vec<Function>> {
        let added = self.opening.core()?.engine.store().space.added.get();
        Ok(added.functions.values().cloned().collect())
    }

    /// Calls one of those once, with its arguments converted as in a query.
    pub fn call_function<T: FromValue>(&self, name: &str, arguments: impl Params) -> Result<T> {
        let (name, added) = (name.to_ascii_lowercase(), self.functions()?);
        if added.iter().all(|function| function.name() != name) {
            bail!(UndefinedFunction, "no function named {name:?} has been added");
        }
        let values = arguments.into_arguments().in_order(&[])?;
        let places = Vec::from_iter((1..=values.len()).map(|place| format!("${place}"))).join(", ");
        let (result,) = self.query_one(&format!("SELECT \"{name}\"({places})"), values)?;
        Ok(result)
    }
}

impl Core {
    /// Changes what has been added, with a catalog that has every view that counts on it.
    fn change_functions<T>(
        &self,
        change: impl Fn(&mut Additions, &Catalog) -> Result<T>,
    ) -> Result<T> {
        let store = self.engine.store();
        let added = &store.space.added;
        loop {
            let outcome = added.change(|all| {
                let latest = store.latest();
                (latest.version >= added.last_use())
                    .then(|| change(all, &latest.catalog))
                    .transpose()
            })?;
            if let Some(outcome) = outcome {
                return Ok(outcome);
            }
            check_outside_recorder()?;
            block_on(store.published.reach(added.last_use()))?;
        }
    }
}

/// The materialized views that run with a function as it is.
fn users<'a>(function: &Function, catalog: &'a Catalog) -> impl Iterator<Item = &'a Definition> {
    let is_met = move |needed: &NeededFunction| needed.check(Some(function), true).is_ok();
    let views = catalog.relations().map(|relation| &*relation.definition);
    views.filter(move |view| {
        view.is_materialized() && view.view.iter().flat_map(|it| &it.needs.functions).any(is_met)
    })
}

/// Refuses a function in whose hands a view would no longer equal its query.
fn check_successor(
    former: &Function,
    next: &Function,
    view: &Definition,
    catalog: &Catalog,
) -> Result<()> {
    let advice = if catalog.has_own_history(view) {
        "It is defined by its history, so drop it first, or give the function another name"
    } else if former.to_string() != next.to_string() || !next.is_deterministic() {
        "Keep its signature and keep it deterministic, or drop the view first"
    } else if former.version_number() == next.version_number() {
        "To replace it and refresh the view, give the new one another Function::version"
    } else {
        return Ok(());
    };
    bail!(HasDependents, "the view \"{}\" uses the function {former}. {advice}", view.name)
}
