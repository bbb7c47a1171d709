//! Notifies the sockets, streams and waits of a token when it ends or loses a capability.
//!
//! Nothing polls. Each change of a token or a role is announced to every node, which then reads
//! again the tokens that it is watching. All that one token has opened on a node share one watch.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::Tokens;
use super::principal::{GrantScope, Principal};
use super::roles::Capability;
use crate::actor::Revocation;
use crate::base::clock::Clock;
use crate::base::text;
use crate::{Error, ErrorKind, Result, Timestamp};

/// The watched tokens of one app, by id.
///
/// The lock is held while a token is read from the store, so that an earlier state never replaces a
/// later one.
type AppWatches = Arc<tokio::sync::Mutex<HashMap<String, Weak<TokenWatch>>>>;

#[derive(Default)]
pub struct TokenWatches(parking_lot::Mutex<HashMap<String, AppWatches>>);

struct TokenWatch {
    /// `None`, for good, once the token has expired or been revoked.
    holder: watch::Sender<Option<Arc<Principal>>>,
    expires_at: Timestamp,
    _expiry_timer: AbortOnDropHandle<()>,
}

fn token_ended() -> Error {
    ErrorKind::Unauthorized
        .error("the token behind this access has expired or was revoked; get a new token or ticket")
}

fn check(holder: Option<&Principal>, capability: Capability, scope: &GrantScope) -> Result<()> {
    if holder.ok_or_else(token_ended)?.may(capability, scope) {
        return Ok(());
    }
    let name = text::variant(capability);
    Err(ErrorKind::Forbidden.error(format!(
        "the token behind this access has lost `{name}`; use one that has it"
    )))
}

impl TokenWatches {
    fn of(&self, app: &str) -> AppWatches {
        self.0.lock().entry(app.into()).or_default().clone()
    }
}

impl TokenWatch {
    fn start(principal: Arc<Principal>, expires_at: Timestamp, clock: Clock) -> Arc<Self> {
        let holder = watch::Sender::new(Some(principal));
        let expiring = holder.clone();
        let timer = tokio::spawn(async move {
            clock.sleep_until(expires_at).await;
            expiring.send_replace(None);
        });
        Arc::new(Self {
            holder,
            expires_at,
            _expiry_timer: AbortOnDropHandle::new(timer),
        })
    }

    fn update(&self, latest: Option<Arc<Principal>>) {
        self.holder.send_modify(|holder| {
            if holder.is_some() {
                *holder = latest;
            }
        });
    }

    /// Waits until the token no longer has the capability, and returns the error that says so.
    async fn lost(self: Arc<Self>, capability: Capability, scope: GrantScope) -> Error {
        let mut changes = self.holder.subscribe();
        loop {
            let checked = check(changes.borrow_and_update().as_deref(), capability, &scope);
            if let Err(error) = checked {
                return error;
            }
            // The sender is in `self`, so the channel cannot close.
            let _ = changes.changed().await;
        }
    }
}

impl Tokens {
    /// Checks that a token has a capability now. The result completes once the token has lost it.
    pub async fn revocation(
        &self,
        app: &str,
        token_id: &str,
        capability: Capability,
        scope: GrantScope,
    ) -> Result<Revocation> {
        let watch = self.watch_token(app, token_id).await?;
        check(watch.holder.borrow().as_deref(), capability, &scope)?;
        Ok(Revocation::when(watch.lost(capability, scope)))
    }

    async fn watch_token(&self, app: &str, id: &str) -> Result<Arc<TokenWatch>> {
        let mut watches = self.watches.of(app).lock_owned().await;
        if let Some(watch) = watches.get(id).and_then(Weak::upgrade) {
            if self.cells.clock.now() >= watch.expires_at {
                return Err(token_ended());
            }
            return Ok(watch);
        }
        let (principal, expires_at) = self.principal_of(app, id).await?.ok_or_else(token_ended)?;
        let watch = TokenWatch::start(principal, expires_at, self.cells.clock.clone());
        watches.insert(id.into(), Arc::downgrade(&watch));
        Ok(watch)
    }

    /// Ends all that the tokens of an app that is being deleted have open on this node.
    pub(crate) async fn end_watches(&self, app: &str) {
        let mut watches = self.watches.of(app).lock_owned().await;
        for (_, watch) in watches.drain() {
            if let Some(watch) = watch.upgrade() {
                watch.update(None);
            }
        }
    }

    /// Reads again each token of the app that has something open on this node.
    pub(crate) async fn refresh_watches(&self, app: &str) -> Result<()> {
        let mut watches = self.watches.of(app).lock_owned().await;
        watches.retain(|_, watch| watch.strong_count() > 0);
        for (id, watch) in watches.iter() {
            if let Some(watch) = watch.upgrade() {
                let latest = self.principal_of(app, id).await?;
                watch.update(latest.map(|(principal, _)| principal));
            }
        }
        Ok(())
    }
}
