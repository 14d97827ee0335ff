//! Whose rights an open has.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use freshet_storage::store::Catalog;
use freshet_storage::{Result, User, UserId, bail};

use super::{Core, Opening, Tenure};

/// The user whose rights must be checked. There is none for an admin.
pub(crate) type Restriction = Option<Arc<User>>;

/// The name of the user whose transaction it is. Whoever opened the database has none.
pub(crate) type Author = Option<Arc<str>>;

#[derive(Clone)]
pub(crate) struct Identity {
    id: UserId,
    name: Arc<str>,
}

impl Identity {
    fn of(user: &User) -> Self {
        Self { id: user.id, name: user.name.as_str().into() }
    }

    pub fn restriction(&self, catalog: &Catalog) -> Result<Restriction> {
        match catalog.user(self.id) {
            Some(user) => Ok(Some(user.clone()).filter(|user| !user.is_admin())),
            None => bail!(Denied, "permission denied: the user \"{}\" has been dropped", self.name),
        }
    }
}

impl Opening {
    /// One with a user's rights, which lasts no longer than the open that this came from.
    pub fn for_user(self: &Arc<Self>, user: &User) -> Self {
        let owner = if let Tenure::Lent(owner, _) = &self.tenure { owner } else { self };
        let tenure = Tenure::Lent(owner.clone(), Identity::of(user));
        Self { core: self.core.clone(), tenure, closed: AtomicBool::new(false) }
    }

    /// One for a job, or the statements within another, with a user's rights or else an admin's.
    pub fn within(core: Arc<Core>, user: Option<&User>) -> Self {
        Self {
            core,
            tenure: Tenure::Within(user.map(Identity::of)),
            closed: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn identity(&self) -> Option<&Identity> {
        match &self.tenure {
            Tenure::Own(_) => None,
            Tenure::Lent(_, identity) => Some(identity),
            Tenure::Within(identity) => identity.as_ref(),
        }
    }

    pub fn user_name(&self) -> Option<&str> {
        self.identity().map(|identity| &*identity.name)
    }

    #[inline]
    pub fn author(&self) -> Author {
        self.identity().map(|identity| identity.name.clone())
    }

    /// Rights are always the latest, whatever version is being read.
    #[inline]
    pub fn restriction(&self) -> Result<Restriction> {
        let restriction = |it: &Identity| it.restriction(&self.engine().store().latest().catalog);
        self.identity().map_or(Ok(None), restriction)
    }

    /// [`Opening::core`] for something that only an admin may do.
    pub fn admin(&self, deed: &str) -> Result<&Arc<Core>> {
        self.restriction()?.map_or_else(|| self.core(), |user| Err(user.not_admin(deed)))
    }

    /// [`Opening::core`] for reading the catalog, which any user may who has not been dropped.
    pub fn for_listing(&self) -> Result<&Arc<Core>> {
        self.restriction().and_then(|_| self.core())
    }

    /// [`Opening::core`] for using a named consumer. Anyone but an admin has only those named after them.
    pub fn with_consumer(&self, name: &str) -> Result<&Arc<Core>> {
        if let Some(user) = self.restriction()?.filter(|user| !user.owns_consumer(name)) {
            let user = &user.name;
            bail!(
                Denied,
                "permission denied: the name of a consumer of \"{user}\" must begin with \"{user}/\""
            );
        }
        self.core()
    }
}
