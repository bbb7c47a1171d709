//! The audit chain: append-only, each entry holding the hash of the one before, and signed with Ed25519.
//!
//! `docs/audit.md` gives the format, which others verify without this code.

#[cfg(any(test, feature = "__fuzz"))]
pub mod fuzz;
mod verify;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ring::signature::{Ed25519KeyPair, KeyPair};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub use self::fuzz::{check, samples};
pub use self::verify::AuditVerifier;
use crate::base::master_key::MasterKey;
use crate::base::text;
use crate::cell::{Turn, View};
use crate::govern::Governors;
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::telemetry::AuditEvent;
use crate::{Page, Paging, Result, Timestamp};

const ROTATION: &str = "audit.rotate";
const MAX_VERIFIED: u64 = 20_000;

/// The signed part of an entry, in the order in which it is written.
#[derive(Serialize, Deserialize)]
struct Body {
    seq: u64,
    at: Timestamp,
    app: String,
    principal: String,
    action: String,
    outcome: String,
    details: Value,
    prev: String,
    key: String,
}

impl Body {
    /// The entry's line, and its hash.
    fn sign(&self, pair: &Ed25519KeyPair) -> (String, [u8; 32]) {
        let body = record::json(self);
        let hash: [u8; 32] = Sha256::digest(&body).into();
        let open = &body[..body.len() - 1];
        let signature = hex::encode(pair.sign(&hash));
        (
            format!(
                r#"{open},"hash":"{}","signature":"{signature}"}}"#,
                hex::encode(hash)
            ),
            hash,
        )
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Tip {
    seq: u64,
    hash: [u8; 32],
    /// How often the key has been rotated.
    epoch: u32,
}

impl Record for Tip {}

/// The end of an audit chain. Whoever keeps it can later tell that entries were cut off.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditHead {
    /// The number of the last entry.
    pub seq: u64,
    /// Its hash, in hex.
    pub hash: String,
    /// The Ed25519 key that signs from here on, in hex.
    pub public_key: String,
}

/// What came of the server's own check of a stretch of its chain.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditCheck {
    /// The first entry that was checked.
    pub from: u64,
    /// The last.
    pub to: u64,
    /// What is wrong, if anything is.
    pub fault: Option<String>,
}

/// The signing keys derive from the master key, so the store holds none.
pub struct Keys {
    master_key: MasterKey,
    derived: Mutex<HashMap<(String, u32), Arc<Ed25519KeyPair>>>,
}

async fn tip(view: &View) -> Result<Tip> {
    Ok(view.record(Table::Audit, b"").await?.unwrap_or_default())
}

impl Keys {
    pub fn new(master_key: MasterKey) -> Self {
        Self {
            master_key,
            derived: Mutex::default(),
        }
    }

    fn pair(&self, app: &str, epoch: u32) -> Arc<Ed25519KeyPair> {
        let derive = || {
            Ed25519KeyPair::from_seed_unchecked(
                &self.master_key.derive(&format!("audit/{app}/{epoch}")),
            )
        };
        self.derived
            .lock()
            .entry((app.into(), epoch))
            .or_insert_with(|| derive().expect("any 32 bytes are a seed").into())
            .clone()
    }

    fn public(&self, app: &str, epoch: u32) -> String {
        hex::encode(self.pair(app, epoch).public_key())
    }

    pub async fn append(
        &self,
        turn: &mut Turn,
        AuditEvent {
            principal,
            action,
            outcome,
            details,
        }: &AuditEvent,
    ) -> Result<()> {
        let tip = tip(turn).await?;
        let app = turn.id().app().to_owned();
        let pair = self.pair(&app, tip.epoch);
        let seq = tip.seq + 1;
        let principal = principal.clone();
        let action = action.clone();
        let outcome = outcome.clone();
        let details = details.clone();
        let prev = hex::encode(tip.hash);
        let key = hex::encode(pair.public_key());
        let (line, hash) = Body {
            seq,
            at: turn.now(),
            app,
            principal,
            action,
            outcome,
            details,
            prev,
            key,
        }
        .sign(&pair);
        turn.put_record(Table::Audit, &keys::numbered(b"", seq), &line);
        turn.put_record(Table::Audit, b"", &Tip { seq, hash, ..tip });
        Ok(())
    }
}

impl Governors {
    pub async fn audit_head(&self, app: &str) -> Result<AuditHead> {
        let Tip { seq, hash, epoch } = tip(&self.view(app).await?).await?;
        Ok(AuditHead {
            seq,
            hash: hex::encode(hash),
            public_key: self.keys.public(app, epoch),
        })
    }

    /// Each entry is the very text that was signed.
    pub async fn audit(
        &self,
        app: &str,
        from: u64,
        reverse: bool,
        paging: &Paging,
    ) -> Result<Page<Box<RawValue>>> {
        let scan = Scan::all()
            .starting_at(&keys::numbered(b"", from))
            .reversed(reverse);
        let rows = self
            .view(app)
            .await?
            .scan(Table::Audit, paging.narrow(scan)?)
            .await?;
        paging.page(rows, |(_, value)| {
            record::decode(&value).map(text::raw_json)
        })
    }

    /// The old key names the new one, and the new one then signs an entry, so either of them vouches for the chain.
    pub async fn rotate_audit_key(&self, app: &str, by: &str) -> Result<AuditHead> {
        let mut turn = self.turn(app).await?;
        let epoch = tip(&turn).await?.epoch + 1;
        self.keys
            .append(
                &mut turn,
                &AuditEvent::new(
                    by,
                    ROTATION,
                    "announced",
                    json!({"next_key": self.keys.public(app, epoch)}),
                ),
            )
            .await?;
        let tip = Tip {
            epoch,
            ..tip(&turn).await?
        };
        turn.put_record(Table::Audit, b"", &tip);
        self.keys
            .append(&mut turn, &AuditEvent::new(by, ROTATION, "done", json!({})))
            .await?;
        turn.commit().await?;
        self.audit_head(app).await
    }

    /// Checks the last 20,000 entries.
    pub async fn check_audit(&self, app: &str) -> Result<AuditCheck> {
        let head = self.audit_head(app).await?;
        let view = self.view(app).await?;
        let from = head.seq.saturating_sub(MAX_VERIFIED) + 1;
        let to = head.seq;
        let mut verifier = AuditVerifier::new(&head.public_key)?
            .with_head(head)
            .starting_at(from);
        let mut next = from;
        let mut result = Ok(());
        while result.is_ok() && next <= to {
            let scan = Scan::all()
                .starting_at(&keys::numbered(b"", next))
                .before(&keys::numbered(b"", to + 1));
            let rows = view
                .scan(Table::Audit, scan.limit(1000).max_bytes(4 << 20))
                .await?;
            next = rows
                .last()
                .map_or(Ok(to), |(key, _)| keys::number_of(key))?
                + 1;
            let check = move || {
                (
                    rows.iter()
                        .try_for_each(|(_, line)| verifier.push(&record::decode::<String>(line)?)),
                    verifier,
                )
            };
            (result, verifier) = tokio::task::spawn_blocking(check).await?;
        }
        Ok(AuditCheck {
            from,
            to,
            fault: result
                .and(verifier.finish())
                .err()
                .map(|fault| fault.message().into()),
        })
    }
}
