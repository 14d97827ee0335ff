//! What a program adds to SQL while its database is open. None of it is stored.

pub(crate) mod aggregate;
pub(crate) mod dice;
mod named;
mod names;
mod nested;
mod procedure;
pub(crate) mod table;
mod trigger;

pub use freshet_storage::added::Function;
use freshet_storage::store::Store;

pub use self::dice::first_state;
pub use self::named::Named;
pub use self::names::{check_function_name, check_table_name, refuse_reserved};
pub use self::nested::Nested;
pub use self::procedure::{AddedProcedure, Procedure};
pub(crate) use self::procedure::{call, plan_call};
pub(crate) use self::trigger::nullable;
pub use self::trigger::{AddedTrigger, Firing, Trigger};

/// A database's extensions. All its opens share them.
#[derive(Default)]
pub struct Extensions {
    /// Its triggers, also those whose table has been dropped.
    pub triggers: Named<AddedTrigger>,
    /// Its procedures.
    pub procedures: Named<AddedProcedure>,
}

impl Extensions {
    /// Those of a store.
    #[inline]
    pub fn of(store: &Store) -> &Self {
        store.extensions()
    }
}
