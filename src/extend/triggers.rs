//! Adding, listing, firing and removing triggers.

use std::sync::Arc;

use freshet_sql::extend::{AddedTrigger, Firing, Nested, Trigger};
use freshet_storage::data::Value;
use freshet_storage::{Result, error};

use crate::{Database, Transaction};

impl Database {
    /// Adds a trigger, for the statements that begin from now on. An error from `body`, or a panic,
    /// fails the statement that fired it.
    ///
    /// `body` gets that statement's transaction, with an admin's rights. After a conflict the
    /// statement may be run again, so it should have no effect outside the transaction.
    pub fn add_trigger(
        &self,
        trigger: Trigger,
        body: impl Fn(&mut Transaction, &mut Firing) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let core = self.opening.admin("add a trigger")?;
        let (weak, catalog) = (Arc::downgrade(core), core.engine.store().latest().catalog);
        let body = move |nested: Nested, firing: &mut Firing| {
            Transaction::within(&weak, Nested { user: None, ..nested }, |it| body(it, firing))
        };
        let (name, triggers) = (trigger.name().to_owned(), &core.extensions().triggers);
        let trigger = AddedTrigger::new(trigger, &catalog, Box::new(body))?;
        triggers.remove(|found, it| found == name && it.listed(&catalog).is_none());
        triggers.add("a trigger", &name, trigger.into())
    }

    /// Removes a trigger, and says whether it was there. A statement under way may still fire it.
    pub fn remove_trigger(&self, name: &str) -> Result<bool> {
        let core = self.opening.admin("remove a trigger")?;
        let (triggers, catalog) =
            (&core.extensions().triggers, core.engine.store().latest().catalog);
        let is_live = triggers.get(name).is_some_and(|it| it.listed(&catalog).is_some());
        Ok(triggers.remove(|found, _| found == name) && is_live)
    }

    /// The triggers, in order of name, which is the order in which they run.
    pub fn triggers(&self) -> Result<Vec<Trigger>> {
        let core = self.opening.admin("list triggers")?;
        let catalog = core.engine.store().latest().catalog;
        let all = core.extensions().triggers.select(|_| true);
        Ok(all.iter().filter_map(|trigger| trigger.listed(&catalog)).collect())
    }
}

impl Transaction {
    /// Runs a trigger as if a row had changed, and changes none. An insert has only a `new` row, a
    /// delete only an `old` one, and each has a value for every column.
    ///
    /// It gives the change as the trigger left it, or `None` if its condition does not hold.
    pub fn fire_trigger(
        &mut self,
        name: &str,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<Option<Firing>> {
        self.work_directly(|opening, workspace, now| {
            let trigger = opening.admin("fire a trigger")?.extensions().triggers.get(name);
            let trigger =
                trigger.ok_or_else(|| error!(UndefinedObject, "there is no trigger \"{name}\""))?;
            trigger.fire_by_hand([old, new], workspace, now)
        })
    }
}
