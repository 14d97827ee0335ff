//! CREATE, ALTER and DROP of a SOURCE or a SINK. They change the catalog, which its host follows.

use freshet_storage::store::Workspace;
use freshet_storage::{
    CatalogChange, Connector, ConnectorRole, Name, Result, StoredConnector, bail, error,
};

use super::syntax::Given;
use crate::plan::Context;

/// The most bytes in the names and values of a connector's options.
const MAX_OPTION_BYTES: usize = 1 << 20;

pub(crate) struct ConnectorDdl {
    pub role: ConnectorRole,
    pub name: String,
    /// IF EXISTS, or for CREATE, IF NOT EXISTS.
    pub is_lenient: bool,
    pub action: Action,
}

pub(crate) enum Action {
    Create {
        kind: String,
        reads: Vec<Name>,
        options: Options,
    },
    Pause(bool),
    Set(Options),
    /// With `forgets`, no host is to clean up after it.
    Drop {
        forgets: bool,
    },
}

/// An option that is given NULL is taken away.
pub(crate) type Options = Vec<(String, Given)>;

impl ConnectorDdl {
    pub fn run(&self, workspace: &mut Workspace, context: Context) -> Result<()> {
        let (Self { role, name, is_lenient, action }, catalog) =
            (self, workspace.catalog().clone());
        let is_named = |it: &Connector| it.name == *name && it.role == *role;
        let mut named = catalog.connectors().filter(|it| is_named(&it.connector));
        if let Action::Drop { forgets: true } = action {
            let ids = Vec::from_iter(named.map(|it| it.connector.id));
            ids.iter().try_for_each(|&id| workspace.alter(CatalogChange::ForgetConnector(id)))?;
            return if ids.is_empty() { self.missing() } else { Ok(()) };
        }
        let mut stored = match (named.find(|it| !it.connector.is_dropped), action) {
            (Some(_), Action::Create { .. }) if *is_lenient => return Ok(()),
            (_, Action::Create { kind, reads, .. }) => {
                let id = workspace.snapshot().store().new_id().0.into();
                let followed = |name| {
                    let relation = &catalog.named(name)?.definition;
                    if !relation.has_rows() {
                        bail!(
                            WrongObjectType,
                            "\"{name}\" is a plain view, which has no changes. Make it MATERIALIZED"
                        );
                    }
                    Ok(relation.id)
                };
                StoredConnector {
                    connector: Connector::new(id, name.clone(), *role, kind.clone()),
                    revision: 0,
                    reads: reads.iter().map(followed).collect::<Result<_>>()?,
                }
            }
            (Some(held), _) => {
                StoredConnector { revision: held.revision.wrapping_add(1), ..(**held).clone() }
            }
            (None, _) => return self.missing(),
        };
        match action {
            Action::Create { options, .. } | Action::Set(options) => {
                set(&mut stored.connector, options, context)?;
                if let Some(host) = workspace.snapshot().store().host() {
                    let checked = host.check(&catalog.connector(&stored));
                    checked.map_err(|why| error!(InvalidArgument, "{role} \"{name}\": {why}"))?;
                }
            }
            Action::Pause(true) => stored.connector.is_paused = true,
            Action::Pause(false) => {
                (stored.connector.is_paused, stored.connector.is_inherited) = (false, false)
            }
            Action::Drop { .. } if stored.connector.is_inherited => {
                return workspace.alter(CatalogChange::ForgetConnector(stored.connector.id));
            }
            Action::Drop { .. } => (stored.connector.is_dropped, stored.reads) = (true, Vec::new()),
        }
        workspace.alter(CatalogChange::PutConnector(stored.into()))
    }

    fn missing(&self) -> Result<()> {
        if !self.is_lenient {
            bail!(UndefinedObject, "no {} is named \"{}\"", self.role, self.name);
        }
        Ok(())
    }
}

fn set(connector: &mut Connector, options: &Options, context: Context) -> Result<()> {
    let mut names = hashbrown::HashSet::new();
    for (name, value) in options {
        if !names.insert(name) {
            bail!(InvalidArgument, "the option \"{name}\" is given twice");
        }
        match value.text(context) {
            Some(text) => connector.options.insert(name.clone(), text),
            None => connector.options.remove(name),
        };
    }
    let bytes: usize = connector.options.iter().map(|(name, text)| name.len() + text.len()).sum();
    if bytes > MAX_OPTION_BYTES {
        bail!(Limit, "the options are over the limit of {} MiB", MAX_OPTION_BYTES >> 20);
    }
    Ok(())
}
