//! The roles that an app defines for itself. They are rows of its governor.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::roles::{Capability, Role};
use crate::Result;
use crate::cell::View;
use crate::store::keys::Table;
use crate::store::{Scan, record};

/// What an app's own role allows.
#[derive(Default, Serialize, Deserialize)]
#[serde(from = "StoredRole")]
pub struct RoleDefinition {
    pub capabilities: BTreeSet<Capability>,
    pub own_runs: bool,
}

/// Release 0.1.0 stored a role as a bare list.
#[derive(Deserialize)]
#[serde(untagged)]
enum StoredRole {
    List(BTreeSet<Capability>),
    Object {
        capabilities: BTreeSet<Capability>,
        own_runs: bool,
    },
}

impl From<StoredRole> for RoleDefinition {
    fn from(stored: StoredRole) -> Self {
        match stored {
            StoredRole::List(capabilities) => Self {
                capabilities,
                own_runs: false,
            },
            StoredRole::Object {
                capabilities,
                own_runs,
            } => Self {
                capabilities,
                own_runs,
            },
        }
    }
}

/// Finds a role by name. The app's own come first, so that one keeps its meaning if a later release
/// builds in a role of the same name.
pub async fn find(governor: &View, name: &str) -> Result<Option<RoleDefinition>> {
    if let Some(own) = governor.json(Table::Roles, name.as_bytes()).await? {
        return Ok(Some(own));
    }
    let built_in = Role::built_in().into_iter().find(|role| role.name == name);
    Ok(built_in.map(|role| RoleDefinition {
        capabilities: role.capabilities,
        own_runs: role.own_runs,
    }))
}

/// The built-in roles, and then the app's own.
pub async fn all(governor: &View) -> Result<Vec<Role>> {
    let mut roles = Role::built_in();
    for (name, value) in governor.scan(Table::Roles, Scan::all()).await? {
        let RoleDefinition {
            capabilities,
            own_runs,
        } = record::decode_json(&value)?;
        roles.push(Role {
            name: String::from_utf8_lossy(&name).into(),
            capabilities,
            own_runs,
            built_in: false,
        });
    }
    Ok(roles)
}
