//! The users and their rights, and the sources and sinks. No listing has a secret.

use freshet_storage::store::Workspace;
use freshet_storage::{Connector, ConnectorStatus, Result, Right, User};

use super::definitions;
use super::listing::{Listing, list};

/// All of them for an admin, and for anyone else, themselves.
fn visible<'a>(workspace: &'a Workspace) -> Vec<&'a User> {
    let is_shown = |user: &&User| workspace.restricted_user().is_none_or(|it| it.id == user.id);
    let mut users = Vec::from_iter(workspace.catalog().users().map(|it| &**it).filter(is_shown));
    users.sort_by_key(|user| &user.name);
    users
}

pub(super) fn users(workspace: &Workspace) -> Result<Listing> {
    list!(visible(workspace).into_iter(), |user| {
        name: Text = &*user.name,
        has_password: Boolean = user.verifier.is_some(),
        database_right: Text = user.right.map(Right::name),
    })
}

pub(super) fn table_privileges(workspace: &Workspace) -> Result<Listing> {
    let (users, mut rows) = (visible(workspace), Vec::new());
    for relation in definitions(workspace.catalog()) {
        for user in &users {
            let granted = user.grants.get(&relation.id).copied().unwrap_or_default();
            rows.extend(granted.names().map(|privilege| (user, relation, privilege)));
        }
    }
    list!(rows.into_iter(), |(user, relation, privilege)| {
        grantee: Text = &*user.name,
        table_schema: Text = relation.name.schema(),
        table_name: Text = relation.name.bare(),
        privilege_type: Text = privilege,
    })
}

pub(super) fn connectors(workspace: &Workspace) -> Result<Listing> {
    workspace.require_admin("list sources and sinks")?;
    let (catalog, host) = (workspace.catalog(), workspace.snapshot().store().host());
    let status = |connector: &Connector| {
        host.as_ref().and_then(|host| host.status(connector.id)).unwrap_or_else(|| {
            let mut status = ConnectorStatus::default();
            status.state = match connector {
                Connector { is_dropped: true, .. } => "dropping",
                Connector { is_paused: true, .. } => "paused",
                _ if host.is_some() => "starting",
                _ => "unhosted",
            }
            .into();
            status
        })
    };
    let all = catalog.connectors().map(|stored| catalog.connector(stored));
    list!(all.map(|connector| (status(&connector), connector)), |(status, connector)| {
        id: Integer = connector.id as i64,
        name: Text = &*connector.name,
        role: Text = connector.role.to_string(),
        kind: Text = &*connector.kind,
        relations: Text = Some(connector.relations.join(", ")).filter(|it| !it.is_empty()),
        options: Text = serde_json::json!(connector.shown_options()).to_string(),
        status: Text = status.state,
        detail: Text = status.detail,
        last_error: Text = status.last_error,
    })
}
