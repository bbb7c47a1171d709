//! An app's tokens and its own roles. Of a token only the digest is stored.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Governors;
use super::access::{Capability, Grant, Permit, Principal, Role};
use crate::app::blobs::digest;
use crate::cell::View;
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::trail::{Deed, RUNTIME};
use crate::{ErrorKind, Page, Paging, Result, Timestamp, text};

const PREFIX: &str = "torpor_";
/// A token's id is that many digits of its digest.
const ID_DIGITS: usize = 16;
const MAX_GRANTS: usize = 64;
const MAX_ROLES: usize = 256;

/// A token, without its text.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TokenInfo {
    /// The id by which it is revoked.
    pub id: String,
    /// Who holds it.
    pub principal: String,
    /// What it allows.
    pub grants: Vec<Grant>,
    /// When it was made.
    pub created_at: Timestamp,
    /// When it stops working.
    pub expires_at: Timestamp,
}

/// A token that has just been made.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct NewToken {
    /// Its text, which nothing can give again.
    pub token: String,
    /// What is kept of it.
    #[serde(flatten)]
    pub info: TokenInfo,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    digest: String,
    info: TokenInfo,
}

/// An app's own role keeps its meaning if a later release builds in one of that name.
async fn role(view: &View, name: &str) -> Result<Option<BTreeSet<Capability>>> {
    let built_in = || Role::built_in().find(|role| role.name == name).map(|role| role.capabilities);
    Ok(view.json(Table::Roles, name.as_bytes()).await?.or_else(built_in))
}

async fn roles(view: &View) -> Result<Vec<Role>> {
    let own = view.scan(Table::Roles, Scan::all()).await?.into_iter().map(|(name, value)| {
        Ok(Role {
            name: String::from_utf8_lossy(&name).into(),
            capabilities: record::decode_json(&value)?,
            built_in: false,
        })
    });
    Role::built_in().map(Ok).chain(own).collect()
}

impl Governors {
    /// `None` for a token that is unknown, revoked or expired. Roles are read afresh each time.
    pub async fn authenticate(&self, token: &str) -> Result<Option<Arc<Principal>>> {
        let app = token.strip_prefix(PREFIX).and_then(|rest| rest.split_once('_')).map(|(app, _)| app);
        let Some(app) = app.filter(|app| self.apps.check(app).is_ok()) else { return Ok(None) };
        let (view, given) = (self.view(app).await?, digest(token.as_bytes()));
        // Only digests are compared, so the time that this takes gives nothing away.
        let stored = view.json::<Stored>(Table::Tokens, &given.as_bytes()[..ID_DIGITS]).await?;
        let Some(Stored { info, .. }) =
            stored.filter(|stored| stored.digest == given && stored.info.expires_at > self.cells.clock.now())
        else {
            return Ok(None);
        };
        let mut permits = Vec::new();
        for grant in info.grants {
            let capabilities = role(&view, &grant.role).await?.unwrap_or_default();
            // A grant holds for its class under each name that the class has had.
            for class in grant.class.iter().flat_map(|class| self.apps.other_names_of(app, class)) {
                permits.push(Permit {
                    capabilities: capabilities.clone(),
                    grant: Grant { class: Some(class), ..grant.clone() },
                });
            }
            permits.push(Permit { capabilities, grant });
        }
        Ok(Some(Arc::new(Principal { name: info.principal, app: Some(app.into()), permits })))
    }

    pub async fn create_token(
        &self,
        app: &str,
        principal: &str,
        grants: Vec<Grant>,
        lifetime: Duration,
        by: &str,
    ) -> Result<NewToken> {
        text::check_name(principal, "the principal", &self.apps.policy().limits)?;
        let fault = if principal.contains(':') || [RUNTIME, "admin", "host"].contains(&principal) {
            "this principal's name is the runtime's; choose one without `:`, other than `admin`, `host` and `torpor`"
        } else if grants.is_empty() || grants.len() > MAX_GRANTS || lifetime.is_zero() {
            "a token needs from 1 to 64 grants, and a lifetime over zero"
        } else {
            ""
        };
        if !fault.is_empty() {
            return Err(ErrorKind::InvalidRequest.error(fault));
        }
        let mut turn = self.turn(app).await?;
        for grant in &grants {
            grant.check()?;
            if role(&turn, &grant.role).await?.is_none() {
                let known = text::choices(roles(&turn).await?.into_iter().map(|role| role.name));
                return Err(ErrorKind::InvalidRequest
                    .error(format!("there is no role `{}`; the roles are {known}", grant.role)));
            }
        }
        let token = format!("{PREFIX}{app}_{}", hex::encode(rand::random::<[u8; 32]>()));
        let (digest, now) = (digest(token.as_bytes()), turn.now());
        let info = TokenInfo {
            id: digest[..ID_DIGITS].into(),
            principal: principal.into(),
            grants,
            created_at: now,
            expires_at: now + lifetime,
        };
        turn.put_json(Table::Tokens, info.id.as_bytes(), &Stored { digest, info: info.clone() });
        self.keys.append(&mut turn, &Deed::new(by, "token.create", "done", json!(info))).await?;
        turn.commit().await.map(|()| NewToken { token, info })
    }

    pub async fn revoke_token(&self, app: &str, id: &str, by: &str) -> Result<()> {
        let mut turn = self.turn(app).await?;
        let unknown = || {
            ErrorKind::NotFound
                .error(format!("there is no token {id:.64?}; `torpor tokens list {app}` shows their ids"))
        };
        let Stored { info, .. } = turn.json(Table::Tokens, id.as_bytes()).await?.ok_or_else(unknown)?;
        turn.delete(Table::Tokens, id.as_bytes());
        self.keys
            .append(&mut turn, &Deed::new(by, "token.revoke", "done", json!({"id": id, "principal": info.principal})))
            .await?;
        turn.commit().await
    }

    pub async fn tokens(&self, app: &str, paging: &Paging) -> Result<Page<TokenInfo>> {
        let rows = self.view(app).await?.scan(Table::Tokens, paging.narrow(Scan::all())?).await?;
        paging.page(rows, |(_, value)| Ok(record::decode_json::<Stored>(&value)?.info))
    }

    pub async fn roles(&self, app: &str) -> Result<Vec<Role>> {
        roles(&self.view(app).await?).await
    }

    /// Defines a role or, with `None`, removes it. The tokens that have it follow at once.
    pub async fn set_role(
        &self,
        app: &str,
        name: &str,
        capabilities: Option<BTreeSet<Capability>>,
        by: &str,
    ) -> Result<()> {
        text::check_identifier(name, "the role's name")?;
        let mut turn = self.turn(app).await?;
        let all = roles(&turn).await?;
        match (all.iter().find(|role| role.name == name), &capabilities) {
            (Some(role), _) if role.built_in => {
                return Err(ErrorKind::Conflict.error("this role is built in; define one of another name"));
            }
            (None, None) => return Err(ErrorKind::NotFound.error(format!("app `{app}` has no role `{name}`"))),
            (None, _) if all.len() >= MAX_ROLES => {
                return Err(ErrorKind::LimitExceeded.error("an app can have 256 roles; delete one"));
            }
            (_, Some(capabilities)) => turn.put_json(Table::Roles, name.as_bytes(), capabilities),
            (_, None) => turn.delete(Table::Roles, name.as_bytes()),
        }
        self.keys
            .append(&mut turn, &Deed::new(by, "role.set", "done", json!({"name": name, "capabilities": capabilities})))
            .await?;
        turn.commit().await
    }
}
