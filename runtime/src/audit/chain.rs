//! Appending to an app's audit chain, and reading it. The chain is a table of the governor's cell.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::entry::{Body, KEY_ROTATION};
use super::keys::SigningKeys;
use super::sealing;
use super::verify::{AuditHead, AuditVerifier};
use crate::base::master_key::MasterKey;
use crate::base::text;
use crate::cell::{CellId, Cells, Request, Route, Turn, View};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::telemetry::{AuditEvent, governor};
use crate::{Page, Paging, Result};

/// How many of the last entries the server's own check covers.
const MAX_CHECKED_ENTRIES: u64 = 20_000;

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

/// The end of a chain. It is stored under the empty key, and each entry under its number.
#[derive(Default, Serialize, Deserialize)]
struct Tip {
    seq: u64,
    hash: [u8; 32],
    key_rotations: u32,
}

impl Record for Tip {}

impl Tip {
    async fn read(governor: &View) -> Result<Self> {
        Ok(governor
            .record(Table::Audit, b"")
            .await?
            .unwrap_or_default())
    }

    fn save(&self, governor: &mut Turn) {
        governor.put_record(Table::Audit, b"", self);
    }
}

fn entry_key(seq: u64) -> Vec<u8> {
    keys::numbered(b"", seq)
}

/// The audit chains of all apps. Callers check that an app exists before they name it here.
pub struct AuditChains {
    cells: Arc<Cells>,
    keys: SigningKeys,
}

impl AuditChains {
    pub fn new(cells: Arc<Cells>, master_key: MasterKey) -> Self {
        Self {
            cells,
            keys: SigningKeys::new(master_key),
        }
    }

    pub fn route(self: &Arc<Self>) -> Route {
        Route::new::<Append, _>(self)
    }

    /// Signs and appends an event in the governor's turn, so that it commits with what it is about.
    pub async fn append(&self, governor: &mut Turn, mut event: AuditEvent) -> Result<()> {
        sealing::seal(governor, &mut event).await?;
        let mut tip = Tip::read(governor).await?;
        let app = governor.id().app();
        let key = self.keys.get(app, tip.key_rotations);
        let body = Body {
            seq: tip.seq + 1,
            at: governor.now(),
            app: app.into(),
            principal: event.principal,
            action: event.action,
            outcome: event.outcome,
            details: event.details,
            prev: hex::encode(tip.hash),
            key: key.public_hex.clone(),
        };
        let (line, hash) = body.sign(&key.pair);
        governor.put_record(Table::Audit, &entry_key(body.seq), &line);
        tip.seq = body.seq;
        tip.hash = hash;
        tip.save(governor);
        Ok(())
    }

    /// Durably appends an event that changed nothing else, such as a refusal.
    pub async fn record(&self, app: &str, event: AuditEvent) -> Result<()> {
        self.cells.ask(self, &governor(app), Append(event)).await
    }

    pub async fn head(&self, app: &str) -> Result<AuditHead> {
        let tip = Tip::read(&self.cells.view(&governor(app)).await?).await?;
        Ok(AuditHead {
            seq: tip.seq,
            hash: hex::encode(tip.hash),
            public_key: self.keys.get(app, tip.key_rotations).public_hex.clone(),
        })
    }

    /// The entries from number `from` on, each as the exact text that was signed.
    pub async fn entries(
        &self,
        app: &str,
        from: u64,
        newest_first: bool,
        paging: &Paging,
    ) -> Result<Page<Box<RawValue>>> {
        let scan = Scan::all()
            .starting_at(&entry_key(from))
            .reversed(newest_first);
        let view = self.cells.view(&governor(app)).await?;
        let rows = view.scan(Table::Audit, paging.narrow(scan)?).await?;
        paging.page(rows, |(_, line)| record::decode(&line).map(text::raw_json))
    }

    /// The same entries with their sealed members opened. These no longer match their signatures.
    pub async fn reveal(
        &self,
        app: &str,
        mut page: Page<Box<RawValue>>,
    ) -> Result<Page<Box<RawValue>>> {
        let view = self.cells.view(&governor(app)).await?;
        for line in &mut page.items {
            if sealing::may_be_in(line.get()) {
                let mut entry = serde_json::from_str(line.get()).map_err(record::damaged)?;
                sealing::reveal(&view, &mut entry).await?;
                *line = text::raw_json(entry.to_string());
            }
        }
        Ok(page)
    }

    /// The old key signs an entry that names the new one, and the new one signs the next. So either
    /// key verifies the whole chain.
    pub async fn rotate_key(&self, app: &str, by: &str) -> Result<AuditHead> {
        let mut turn = self.cells.turn(&governor(app)).await?;
        let key_rotations = Tip::read(&turn).await?.key_rotations + 1;
        let details = json!({"next_key": self.keys.get(app, key_rotations).public_hex});
        let announced = AuditEvent::new(by, KEY_ROTATION, "announced", details);
        self.append(&mut turn, announced).await?;

        let mut tip = Tip::read(&turn).await?;
        tip.key_rotations = key_rotations;
        tip.save(&mut turn);
        let done = AuditEvent::new(by, KEY_ROTATION, "done", json!({}));
        self.append(&mut turn, done).await?;
        turn.commit().await?;
        self.head(app).await
    }

    /// Verifies the last [`MAX_CHECKED_ENTRIES`] entries.
    pub async fn check(&self, app: &str) -> Result<AuditCheck> {
        let head = self.head(app).await?;
        let view = self.cells.view(&governor(app)).await?;
        let from = head.seq.saturating_sub(MAX_CHECKED_ENTRIES) + 1;
        let to = head.seq;
        let verifier = AuditVerifier::new(&head.public_key)?;
        let mut verified = Ok(verifier.with_head(head).starting_at(from));
        let mut next = from;
        while next <= to {
            let Ok(verifier) = verified else { break };
            let rest = Scan::all()
                .starting_at(&entry_key(next))
                .before(&entry_key(to + 1));
            let rows = view
                .scan(Table::Audit, rest.limit(1000).max_bytes(4 << 20))
                .await?;
            next = match rows.last() {
                Some((key, _)) => keys::number_of(key)? + 1,
                None => to + 1,
            };
            verified = tokio::task::spawn_blocking(move || verify_page(verifier, &rows)).await?;
        }
        let fault = verified.and_then(AuditVerifier::finish).err();
        Ok(AuditCheck {
            from,
            to,
            fault: fault.map(|fault| fault.message().into()),
        })
    }
}

fn verify_page(mut verifier: AuditVerifier, rows: &[Row]) -> Result<AuditVerifier> {
    for (_, line) in rows {
        verifier.push(&record::decode::<String>(line)?)?;
    }
    Ok(verifier)
}

/// Appends an event in a turn of its own.
#[derive(Clone, Serialize, Deserialize)]
struct Append(#[serde(with = "record::growing")] AuditEvent);

impl Request for Append {
    const NAME: &'static str = "audit.append";
    type Service = AuditChains;
    type Reply = ();

    async fn answer(self, chains: &AuditChains, governor: &CellId) -> Result<()> {
        let mut turn = chains.cells.turn(governor).await?;
        chains.append(&mut turn, self.0).await?;
        turn.commit().await
    }
}
