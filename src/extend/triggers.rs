//! Adding, listing, firing and removing triggers.

use std::sync::Arc;

use freshet_sql::extend::{AddedTrigger, Firing, Named, Nested, Trigger};
use freshet_storage::data::Value;
use freshet_storage::store::Catalog;
use freshet_storage::{Result, error};

use crate::opening::Core;
use crate::{Database, Transaction};

impl Core {
    /// Its triggers, now without those whose table has been dropped, and the latest catalog.
    fn live_triggers(&self) -> (&Named<AddedTrigger>, Arc<Catalog>) {
        let (triggers, store) = (&self.extensions().triggers, self.engine.store());
        // The catalog is read after each trigger was added, so it is late enough to have its table.
        triggers.remove(|_, trigger| trigger.listed(&store.latest().catalog).is_none());
        (triggers, store.latest().catalog)
    }
}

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
        let (weak, name) = (Arc::downgrade(core), trigger.name().to_owned());
        let body = move |nested: Nested, firing: &mut Firing| {
            Transaction::within(&weak, Nested { user: None, ..nested }, |it| body(it, firing))
        };
        let (triggers, catalog) = core.live_triggers();
        let trigger = AddedTrigger::new(trigger, &catalog, Box::new(body))?;
        triggers.add("a trigger", &name, trigger.into())
    }

    /// Removes a trigger, and says whether it was there. A statement under way may still fire it.
    pub fn remove_trigger(&self, name: &str) -> Result<bool> {
        let (triggers, _) = self.opening.admin("remove a trigger")?.live_triggers();
        Ok(triggers.remove(|found, _| found == name))
    }

    /// The triggers, in order of name, which is the order in which they run.
    pub fn triggers(&self) -> Result<Vec<Trigger>> {
        let (triggers, catalog) = self.opening.admin("list triggers")?.live_triggers();
        Ok(triggers.select(|_| true).iter().filter_map(|it| it.listed(&catalog)).collect())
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
