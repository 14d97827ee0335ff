//! Adding, listing and removing procedures.

use std::sync::Arc;

use freshet_sql::extend::{AddedProcedure, Nested, Procedure};
use freshet_storage::{Result, Row};

use crate::{Database, Params, Transaction};

impl Database {
    /// Adds a procedure, which any user can run with CALL. That is one statement: `body` gets its
    /// transaction, with the caller's rights, and an error or a panic undoes all that it wrote.
    ///
    /// `body` also gets the arguments, and gives `()` or a tuple with a value for each
    /// [`result`](Procedure::result). After a conflict it may be run again.
    pub fn add_procedure<R: Params>(
        &self,
        procedure: Procedure,
        body: impl Fn(&mut Transaction, &Row) -> Result<R> + Send + Sync + 'static,
    ) -> Result<()> {
        let core = self.opening.admin("add a procedure")?;
        let (weak, name) = (Arc::downgrade(core), procedure.name().to_owned());
        let body = move |nested: Nested, arguments: &Row| {
            Transaction::within(&weak, nested, |it| {
                body(it, arguments)?.into_arguments().in_order(&[])
            })
        };
        let procedure = AddedProcedure::new(procedure, Box::new(body))?;
        core.extensions().procedures.add("a procedure", &name, procedure.into())
    }

    /// Removes a procedure, and says whether it was there.
    pub fn remove_procedure(&self, name: &str) -> Result<bool> {
        let procedures = &self.opening.admin("remove a procedure")?.extensions().procedures;
        let named = Procedure::new(name);
        Ok(procedures.remove(|found, _| found == named.name()))
    }

    /// The procedures, in order of name.
    pub fn procedures(&self) -> Result<Vec<Procedure>> {
        let all = self.opening.core()?.extensions().procedures.select(|_| true);
        Ok(all.iter().map(|procedure| procedure.declared.clone()).collect())
    }
}
