//! Handles that have a user's rights.

use std::sync::Arc;

use freshet_storage::{Result, Verifier, bail};

use crate::Database;

impl Database {
    /// A handle with the rights of a user, as has every session, transaction, snapshot and subscription
    /// that comes from it. Only an admin may ask for one.
    ///
    /// Each statement has the rights that the user has when it begins. Closing the handle closes no other.
    ///
    /// ```
    /// use freshetdb::{Database, ErrorKind};
    ///
    /// let db = Database::open("memory://")?;
    /// db.execute_script("CREATE TABLE note (body TEXT); CREATE USER app; GRANT INSERT ON note TO app")?;
    /// let app = db.as_user("app")?;
    /// app.execute("INSERT INTO note VALUES ('hello')", ())?;
    /// assert_eq!(app.query("SELECT * FROM note", ()).unwrap_err().kind(), ErrorKind::Denied);
    /// # Ok::<(), freshetdb::Error>(())
    /// ```
    pub fn as_user(&self, name: &str) -> Result<Self> {
        let catalog = self.opening.admin("act as another user")?.engine.store().latest().catalog;
        Ok(Self { opening: Arc::new(self.opening.for_user(catalog.user_named(name)?)) })
    }

    /// [`Database::as_user`], if this is the user's password. A wrong name and a wrong password give the
    /// same error, of the kind [`Denied`](crate::ErrorKind::Denied).
    pub fn log_in(&self, user: &str, password: &str) -> Result<Self> {
        let handle = self.as_user(user);
        if !self.verifier(user)?.accepts(password) {
            bail!(WrongPassword, "password authentication failed for user \"{user}\"");
        }
        handle
    }

    /// What a server checks a user's SCRAM-SHA-256 proof with. Only an admin may ask for it.
    ///
    /// For a user who does not exist or has no password, it accepts nothing, and a client cannot tell.
    #[doc(hidden)]
    pub fn verifier(&self, user: &str) -> Result<Verifier> {
        let store = self.opening.admin("check a password")?.engine.store();
        let held = store.latest().catalog.user_named(user).ok().and_then(|it| it.verifier.clone());
        Ok(held.unwrap_or_else(|| Verifier::decoy(store.epoch, user)))
    }

    /// Whether some user has a password, so that a server must have everyone log in.
    #[doc(hidden)]
    pub fn requires_login(&self) -> bool {
        self.opening.engine().store().latest().catalog.users().any(|user| user.verifier.is_some())
    }

    /// The user whose rights it has. Whoever opened the database is none, and is an admin.
    pub fn user(&self) -> Option<&str> {
        self.opening.user_name()
    }

    /// Whether it may do anything.
    pub fn is_admin(&self) -> bool {
        matches!(self.opening.restriction(), Ok(None))
    }
}
