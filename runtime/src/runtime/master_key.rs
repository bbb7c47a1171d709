//! Finds the master key at start-up, and checks that it is the store's own.

use std::path::Path;
use std::sync::Arc;

use super::Builder;
use crate::base::master_key::{self, MasterKey};
use crate::store::{Store, keys};
use crate::{Error, ErrorKind, Result};

/// Returns the key from the settings, or else from the data folder, where it is made if need be.
///
/// The store must be open. That creates the folder, and keeps a second process from making another
/// key.
pub async fn load(builder: &Builder, store: &Arc<dyn Store>, data: &Path) -> Result<MasterKey> {
    check_cluster(builder, store).await?;
    let replace = builder.replace_master_key;
    let file = data.join("master-key");
    let known_mark = store.get(keys::MASTER_KEY_MARK).await?;
    let digits = match &builder.master_key {
        Some(digits) => digits.clone(),
        // A new file could not be right, and might later be taken for the key.
        None if known_mark.is_some() && !replace && !file.exists() => return Err(wrong_key()),
        None => master_key::read_or_make(&file, rand::random())?,
    };
    let key = MasterKey::parse(&digits)?;
    let mark = key.derive("check");
    if replace && known_mark.as_deref() == Some(&mark[..]) {
        return Err(ErrorKind::InvalidRequest.error(
            "the store has this master key already; to replace it, set TORPOR_MASTER_KEY to a new \
             one or remove the file `master-key`. If you have replaced it, start without \
             `--replace-master-key`",
        ));
    }
    let stored_mark = store
        .clone()
        .mark(keys::MASTER_KEY_MARK, mark.to_vec().into(), replace)
        .await?;
    if stored_mark != mark[..] {
        return Err(wrong_key());
    }
    Ok(key)
}

/// On a shared store the key must be given, and can be replaced only while no other node runs.
async fn check_cluster(builder: &Builder, store: &Arc<dyn Store>) -> Result<()> {
    let Some(registry) = store.clone().registry() else {
        return Ok(());
    };
    if builder.master_key.is_none() {
        return Err(ErrorKind::InvalidRequest.error(
            "a node on a shared store needs the cluster's master key; set TORPOR_MASTER_KEY to \
             the same 64 hex digits on every node. For a new cluster, `openssl rand -hex 32` \
             makes them",
        ));
    }
    if builder.replace_master_key && !crate::cluster::others(&*registry).await?.is_empty() {
        return Err(ErrorKind::StoreLocked.error(
            "other nodes are using the present master key; stop them all before replacing it",
        ));
    }
    Ok(())
}

fn wrong_key() -> Error {
    ErrorKind::InvalidRequest.error(
        "the store was made with another master key; set TORPOR_MASTER_KEY to that one, which is \
         otherwise in the file `master-key` of the first data folder. If it is lost, start once \
         with `--replace-master-key`, and set the secrets again",
    )
}
