//! CREATE, ALTER and DROP USER, GRANT and REVOKE.

use std::sync::Arc;

use freshet_storage::store::{Catalog, Workspace};
use freshet_storage::{
    CatalogChange, Definition, Name, Privileges, Result, Right, User, UserId, Verifier, bail,
};

use super::syntax::Given;
use crate::plan::Context;

/// PostgreSQL's clients cut a longer name.
const MAX_NAME_BYTES: usize = 63;

pub(crate) enum UserDdl {
    Create {
        name: String,
        if_not_exists: bool,
        settings: Settings,
    },
    Alter {
        name: String,
        settings: Settings,
    },
    Drop {
        names: Vec<String>,
        if_exists: bool,
    },
    /// GRANT, or REVOKE.
    Grant {
        what: Granted,
        users: Vec<String>,
        is_given: bool,
    },
}

/// What is to change, of a user's password and of whether it is an admin.
#[derive(Default)]
pub(crate) struct Settings {
    pub password: Option<Given>,
    pub is_admin: Option<bool>,
}

pub(crate) enum Granted {
    Rights(Vec<Right>),
    OnRelations(Privileges, Vec<Name>),
    /// On the relations that some schemas have now.
    InSchemas(Privileges, Vec<String>),
}

impl UserDdl {
    /// Whether it only changes the password of `user`, which takes no admin.
    pub fn is_own_password(&self, user: &User) -> bool {
        matches!(self, Self::Alter { name, settings: Settings { is_admin: None, .. } } if *name == user.name)
    }

    pub fn run(&self, workspace: &mut Workspace, context: Context) -> Result<()> {
        let catalog = workspace.catalog().clone();
        match self {
            Self::Create { name, if_not_exists: true, .. } if catalog.user_named(name).is_ok() => {
                Ok(())
            }
            Self::Create { name, settings, .. } => {
                // A slash parts a user's name from that of one of its consumers.
                if name.len() > MAX_NAME_BYTES || name.contains('/') || name == "public" {
                    bail!(
                        InvalidArgument,
                        "a user's name has up to {MAX_NAME_BYTES} bytes and no slash, and is not \"public\""
                    );
                }
                let id = UserId(workspace.snapshot().store().new_id().0);
                let (revision, verifier, right, grants) = Default::default();
                let mut user = User { id, revision, name: name.clone(), verifier, right, grants };
                settings.apply(&mut user, context)?;
                workspace.alter(CatalogChange::PutUser(user.into()))
            }
            Self::Alter { name, settings } => {
                // With no password left, a server would let everyone in.
                if settings.password.as_ref().is_some_and(|it| it.text(context).is_none()) {
                    workspace.require_admin("remove a password")?;
                }
                revise(name, workspace, |it| settings.apply(it, context))
            }
            Self::Drop { names, if_exists } => {
                let users = names.iter().map(|name| catalog.user_named(name));
                users
                    .filter(|user| user.is_ok() || !if_exists)
                    .try_for_each(|user| workspace.alter(CatalogChange::DropUser(user?.id)))
            }
            Self::Grant { what, users, is_given } => users.iter().try_for_each(|name| {
                revise(name, workspace, |user| what.apply(user, *is_given, &catalog))
            }),
        }
    }
}

fn revise(
    name: &str,
    workspace: &mut Workspace,
    change: impl FnOnce(&mut User) -> Result<()>,
) -> Result<()> {
    let mut user = User::clone(workspace.catalog().user_named(name)?);
    change(&mut user)?;
    user.grants.retain(|&id, held| !held.is_empty() && workspace.catalog().get(id).is_some());
    user.revision = user.revision.wrapping_add(1);
    workspace.alter(CatalogChange::PutUser(Arc::new(user)))
}

/// Gives a right, or takes it with those that include it.
fn set_right(user: &mut User, right: Right, is_given: bool) {
    if is_given {
        user.right = user.right.max(Some(right));
    } else if user.right >= Some(right) {
        // What it had only through that right goes too.
        user.right = None;
    }
}

impl Settings {
    fn apply(&self, user: &mut User, context: Context) -> Result<()> {
        if let Some(password) = &self.password {
            user.verifier = password.text(context).as_deref().map(Verifier::of).transpose()?;
        }
        self.is_admin.into_iter().for_each(|is_admin| set_right(user, Right::Admin, is_admin));
        Ok(())
    }
}

impl Granted {
    fn apply(&self, user: &mut User, is_given: bool, catalog: &Catalog) -> Result<()> {
        let (privileges, relations): (_, Vec<&Definition>) = match self {
            Self::Rights(rights) => {
                rights.iter().for_each(|&right| set_right(user, right, is_given));
                return Ok(());
            }
            Self::OnRelations(privileges, names) => {
                let relations = names.iter().map(|name| Ok(&*catalog.named(name)?.definition));
                (*privileges, relations.collect::<Result<_>>()?)
            }
            Self::InSchemas(privileges, schemas) => {
                if let Some(schema) = schemas.iter().find(|it| !catalog.schemas().contains(*it)) {
                    bail!(UndefinedSchema, "no schema is named \"{schema}\"");
                }
                let all = catalog.relations().map(|relation| &*relation.definition);
                (
                    *privileges,
                    all.filter(|it| schemas.iter().any(|s| s == it.name.schema())).collect(),
                )
            }
        };
        let keeps = |right: &Right| !is_given && privileges - right.privileges() != privileges;
        if let Some(right) = user.right.filter(keeps).map(Right::name) {
            bail!(
                InvalidStatement,
                "\"{}\" has {right}, which gives that for every table and view. REVOKE {right} first",
                user.name
            );
        }
        for relation in relations {
            let held = user.grants.entry(relation.id).or_default();
            *held = if is_given { *held | privileges } else { *held - privileges };
        }
        Ok(())
    }
}
