//! Keeping two issuers' users apart from one version of an app to the next.
//!
//! A user's id is a table's name and a subject. If the table were pointed at another issuer, that
//! issuer's subject `42` would get the actors and runs of the former one's `42`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Users;
use crate::cell::{Turn, View};
use crate::manifest::{FILE_NAME, UserIssuer};
use crate::store::keys::Table;
use crate::{Error, ErrorKind, Result};

/// By each name that a `[users.NAME]` table has had, the issuers whose tokens it has accepted. The
/// one that was served last comes last. A name stays when its table is removed, as its users' data
/// does.
#[derive(Default, Serialize, Deserialize)]
struct KnownIssuers(BTreeMap<String, Vec<String>>);

impl KnownIssuers {
    async fn read(app: &View) -> Result<Self> {
        Ok(app.json(Table::UserIssuers, b"").await?.unwrap_or_default())
    }
}

impl Users {
    /// Fails if a table has an issuer that is new to it, unless it says that its last one has
    /// moved there. `app` is a view of the app's own cell.
    pub async fn check_issuers(&self, app: &View) -> Result<()> {
        if self.issuers.is_empty() {
            return Ok(());
        }
        let known = KnownIssuers::read(app).await?;
        for issuer in &self.issuers {
            let declared = &issuer.declared;
            if let Some(earlier) = known.0.get(&declared.name)
                && let Some(last) = earlier.last()
                && !earlier.contains(&declared.iss)
                && !declared.moved_from.contains(last)
            {
                return Err(changed_issuer(declared, last));
            }
        }
        Ok(())
    }

    /// Remembers the issuers of a version that is to be served. `turn` is of the app's own cell.
    pub async fn remember_issuers(&self, turn: &mut Turn) -> Result<()> {
        if self.issuers.is_empty() {
            return Ok(());
        }
        let mut known = KnownIssuers::read(turn).await?;
        for issuer in &self.issuers {
            let declared = &issuer.declared;
            let earlier = known.0.entry(declared.name.clone()).or_default();
            earlier.retain(|iss| *iss != declared.iss);
            earlier.push(declared.iss.clone());
        }
        turn.put_json(Table::UserIssuers, b"", &known);
        Ok(())
    }
}

fn changed_issuer(declared: &UserIssuer, last: &str) -> Error {
    let UserIssuer { name, iss, .. } = declared;
    ErrorKind::Conflict.error(format!(
        "[users.{name}] had the issuer {last}, and now has {iss}, \
         whose subjects would get the data of the earlier users\n  \
         if it is another issuer, give its table a new name\n  \
         if the same subjects are the same people, add to {FILE_NAME}:\n    \
         [users.{name}]\n    moved_from = [{last:?}]"
    ))
}
