//! Creates, checks and revokes an app's tokens, and defines its roles. Only a token's digest is
//! stored.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::principal::{Permit, Principal};
use super::roles::{Grant, Role};
use super::stored_roles::{self, RoleDefinition};
use super::token_watch::TokenWatches;
use crate::app::Apps;
use crate::audit::AuditChains;
use crate::base::text;
use crate::blobs::digest;
use crate::cell::{Cells, Turn, View};
use crate::store::keys::Table;
use crate::store::{Row, Scan, record};
use crate::telemetry::{AuditEvent, RUNTIME, governor};
use crate::{ErrorKind, Page, Paging, Result, Timestamp};

const PREFIX: &str = "torpor_";
/// A token's id is the first this many digits of its digest.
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
struct StoredToken {
    digest: String,
    info: TokenInfo,
}

/// The tokens and roles of all apps. They are rows of each app's governor.
pub struct Tokens {
    pub(super) cells: Arc<Cells>,
    apps: Arc<Apps>,
    audit: Arc<AuditChains>,
    pub(super) watches: TokenWatches,
}

impl Tokens {
    pub fn new(cells: Arc<Cells>, apps: Arc<Apps>, audit: Arc<AuditChains>) -> Self {
        Self {
            cells,
            apps,
            audit,
            watches: TokenWatches::default(),
        }
    }

    async fn turn(&self, app: &str) -> Result<Turn> {
        self.apps.check(app)?;
        self.cells.turn(&governor(app)).await
    }

    async fn view(&self, app: &str) -> Result<View> {
        self.apps.check(app)?;
        self.cells.view(&governor(app)).await
    }

    /// The principal of a token, or `None` if the token is unknown, revoked or expired. Its roles
    /// are read afresh each time.
    pub async fn authenticate(&self, token: &str) -> Result<Option<Arc<Principal>>> {
        let app = token
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.split_once('_'))
            .map(|(app, _)| app);
        let Some(app) = app.filter(|app| self.apps.check(app).is_ok()) else {
            return Ok(None);
        };
        let view = self.view(app).await?;
        let given = digest(token.as_bytes());
        // Only digests are compared, so the time that this takes gives nothing away.
        match self.unexpired_token(&view, &given[..ID_DIGITS]).await? {
            Some(stored) if stored.digest == given => {
                self.principal(&view, stored.info).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The principal of the token with that id, and the token's expiry. `None` if it is revoked or
    /// expired.
    pub(crate) async fn principal_of(
        &self,
        app: &str,
        id: &str,
    ) -> Result<Option<(Arc<Principal>, Timestamp)>> {
        let view = self.view(app).await?;
        let Some(StoredToken { info, .. }) = self.unexpired_token(&view, id).await? else {
            return Ok(None);
        };
        let expires_at = info.expires_at;
        Ok(Some((self.principal(&view, info).await?, expires_at)))
    }

    /// The principal of a token, with what its roles allow at present.
    async fn principal(&self, view: &View, token: TokenInfo) -> Result<Arc<Principal>> {
        let app = view.id().app();
        let mut permits = Vec::new();
        for grant in token.grants {
            let RoleDefinition {
                capabilities,
                own_runs,
            } = stored_roles::find(view, &grant.role)
                .await?
                .unwrap_or_default();
            // A grant holds for its class under each name that the class has had.
            let granted_class = grant.class.iter();
            for class in granted_class.flat_map(|class| self.apps.other_names_of(app, class)) {
                let grant = Grant {
                    class: Some(class),
                    ..grant.clone()
                };
                permits.push(Permit {
                    grant,
                    capabilities: capabilities.clone(),
                    own_runs,
                });
            }
            permits.push(Permit {
                grant,
                capabilities,
                own_runs,
            });
        }
        Ok(Arc::new(Principal {
            name: token.principal,
            app: Some(app.into()),
            token_id: Some(token.id),
            permits,
        }))
    }

    async fn unexpired_token(&self, view: &View, id: &str) -> Result<Option<StoredToken>> {
        let stored = view
            .json::<StoredToken>(Table::Tokens, id.as_bytes())
            .await?;
        Ok(stored.filter(|stored| stored.info.expires_at > self.cells.clock.now()))
    }

    pub async fn create_token(
        &self,
        app: &str,
        principal: &str,
        grants: Vec<Grant>,
        lifetime: Duration,
        by: &str,
    ) -> Result<NewToken> {
        text::check_name(principal, "the principal", &self.apps.host_config().limits)?;
        if principal.contains(':') || [RUNTIME, "admin", "host"].contains(&principal) {
            return Err(ErrorKind::InvalidRequest.error(
                "this principal's name is the runtime's; \
                 choose one without `:`, other than `admin`, `host` and `torpor`",
            ));
        }
        if grants.is_empty() || grants.len() > MAX_GRANTS || lifetime.is_zero() {
            return Err(ErrorKind::InvalidRequest
                .error("a token needs from 1 to 64 grants, and a lifetime over zero"));
        }
        let mut turn = self.turn(app).await?;
        for grant in &grants {
            grant.check_form()?;
            if grant.class.is_some() {
                grant.check_names(&*self.apps.current(app)?)?;
            }
            if stored_roles::find(&turn, &grant.role).await?.is_none() {
                let roles = stored_roles::all(&turn).await?;
                let known = text::choices(roles.into_iter().map(|role| role.name));
                return Err(ErrorKind::InvalidRequest.error(format!(
                    "there is no role `{}`; the roles are {known}",
                    grant.role
                )));
            }
        }
        let token = format!("{PREFIX}{app}_{}", hex::encode(rand::random::<[u8; 32]>()));
        let digest = digest(token.as_bytes());
        let now = turn.now();
        let info = TokenInfo {
            id: digest[..ID_DIGITS].into(),
            principal: principal.into(),
            grants,
            created_at: now,
            expires_at: now + lifetime,
        };
        let stored = StoredToken { digest, info };
        turn.put_json(Table::Tokens, stored.info.id.as_bytes(), &stored);
        let mut details = json!(stored.info);
        for (position, grant) in stored.info.grants.iter().enumerate() {
            if let Some(actor) = grant.actor_path() {
                details["grants"][position]["actor"] =
                    AuditEvent::sealed(&actor, grant.actor.clone());
            }
        }
        let event = AuditEvent::new(by, "token.create", "done", details);
        self.audit.append(&mut turn, event).await?;
        turn.commit().await?;
        Ok(NewToken {
            token,
            info: stored.info,
        })
    }

    /// Deletes a token. When this returns, every node has been told to close what the token has
    /// open.
    pub async fn revoke_token(&self, app: &str, id: &str, by: &str) -> Result<()> {
        let mut turn = self.turn(app).await?;
        let unknown = || {
            ErrorKind::NotFound.error(format!(
                "there is no token {id:.64?}; `torpor tokens list {app}` shows their ids"
            ))
        };
        let StoredToken { info, .. } = turn
            .json(Table::Tokens, id.as_bytes())
            .await?
            .ok_or_else(unknown)?;
        turn.delete(Table::Tokens, id.as_bytes());
        let details = json!({"id": id, "principal": info.principal});
        let event = AuditEvent::new(by, "token.revoke", "done", details);
        self.audit.append(&mut turn, event).await?;
        turn.commit().await?;
        self.cells.announce(&governor(app)).await
    }

    pub async fn tokens(&self, app: &str, paging: &Paging) -> Result<Page<TokenInfo>> {
        let view = self.view(app).await?;
        let rows = view
            .scan(Table::Tokens, paging.narrow(Scan::all())?)
            .await?;
        paging.page(rows, |(_, value)| {
            Ok(record::decode_json::<StoredToken>(&value)?.info)
        })
    }

    pub async fn roles(&self, app: &str) -> Result<Vec<Role>> {
        stored_roles::all(&self.view(app).await?).await
    }

    /// Defines a role or, with `None`, removes it. The change applies at once to existing tokens.
    pub async fn set_role(
        &self,
        app: &str,
        name: &str,
        definition: Option<RoleDefinition>,
        by: &str,
    ) -> Result<()> {
        text::check_identifier(name, "the role's name")?;
        let mut turn = self.turn(app).await?;
        let all = stored_roles::all(&turn).await?;
        match (all.iter().find(|role| role.name == name), &definition) {
            (Some(role), _) if role.built_in => {
                return Err(
                    ErrorKind::Conflict.error("this role is built in; define one of another name")
                );
            }
            (None, None) => {
                return Err(ErrorKind::NotFound.error(format!("app `{app}` has no role `{name}`")));
            }
            (None, _) if all.len() >= MAX_ROLES => {
                return Err(ErrorKind::LimitExceeded.error("an app can have 256 roles; delete one"));
            }
            (_, Some(definition)) => turn.put_json(Table::Roles, name.as_bytes(), definition),
            (_, None) => turn.delete(Table::Roles, name.as_bytes()),
        }
        let details = match definition {
            Some(role) => {
                json!({"name": name, "capabilities": role.capabilities, "own_runs": role.own_runs})
            }
            None => json!({"name": name, "capabilities": null}),
        };
        self.audit
            .append(&mut turn, AuditEvent::new(by, "role.set", "done", details))
            .await?;
        turn.commit().await?;
        self.cells.announce(&governor(app)).await
    }
}

/// Takes the grants for these actors, each `class/name`, out of some rows of tokens. A token that
/// has no other grant is deleted. The caller must announce the change.
pub fn remove_grants(governor: &mut Turn, tokens: &[Row], actors: &BTreeSet<String>) -> Result<()> {
    for (id, value) in tokens {
        let mut stored: StoredToken = record::decode_json(value)?;
        let grants = &mut stored.info.grants;
        let before = grants.len();
        grants.retain(|grant| {
            grant
                .actor_path()
                .is_none_or(|actor| !actors.contains(&actor))
        });
        if grants.is_empty() {
            governor.delete(Table::Tokens, id);
        } else if grants.len() < before {
            governor.put_json(Table::Tokens, id, &stored);
        }
    }
    Ok(())
}
