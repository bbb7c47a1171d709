//! Notifies reviewers of approval requests by a signed webhook.
//!
//! Each `[notifications]` entry of an app has a notifier cell. It retries a notification until the
//! receiver accepts it, its retries run out, or the approval is no longer pending.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, join_all};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Turn, Work};
use crate::manifest::{Format, Notification};
use crate::run::{Head, Runs, locate_approval};
use crate::sources::signature;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Approval, ErrorKind, Result, Timestamp};

const TIMEOUT: Duration = Duration::from_secs(15);
const CONCURRENT_SENDS: usize = 16;

/// A notification that has yet to be delivered.
#[derive(Serialize, Deserialize)]
struct Pending {
    approval: Approval,
    failures: u32,
}

/// The behaviour of notifier cells.
pub struct Notifiers(pub Arc<Runs>);

/// Escapes Slack's markup, with which a run's text could mention people or hide a link.
fn escaped(text: &str, max_bytes: usize) -> String {
    text::excerpt(text, max_bytes)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('`', "'")
}

fn body(format: Format, app: &str, approval: &Approval) -> String {
    let Approval {
        id,
        class,
        name,
        handler,
        reason,
        subject,
        requested_at,
        ..
    } = approval;
    if format == Format::Standard {
        return format!(
            r#"{{"type":"approval.requested","timestamp":"{requested_at}","app":"{app}","data":{}}}"#,
            record::json(approval)
        );
    }
    let name = escaped(name, 200);
    let reason = escaped(reason, 1000);
    let subject = escaped(subject.get(), 1500);
    let text = format!(
        "Approval needed for `{app}/{class}/{name}` ({handler}): {reason}\n\
         ```{subject}```\n\
         To decide: `torpor approvals approve {app}/{id}`, or `reject`."
    );
    json!({"text": text, "unfurl_links": false}).to_string()
}

/// Queues a notification to be sent at `at`.
fn enqueue(turn: &mut Turn, at: Timestamp, pending: &Pending) {
    let key = keys::timed(at, pending.approval.id.as_bytes());
    turn.put_json(Table::Notifications, &key, pending);
}

/// Drops a notifier's notifications whose runs are gone.
pub(super) async fn drop_orphans(cells: &Arc<Cells>, notifier: &CellId) -> Result<()> {
    let mut rest = Scan::all().limit(256).max_bytes(4 << 20);
    loop {
        let mut turn = cells.turn(notifier).await?;
        let page = turn.scan(Table::Notifications, rest.clone()).await?;
        let Some((last, _)) = page.last() else {
            return Ok(());
        };
        rest = rest.after(last);
        for (key, value) in &page {
            let pending: Pending = record::decode_json(value)?;
            let (run, _) = locate_approval(notifier.app(), &pending.approval.id)?;
            if Head::read(&cells.view(&run).await?).await?.is_none() {
                turn.delete(Table::Notifications, key);
            }
        }
        turn.commit().await?;
    }
}

impl Notifiers {
    async fn is_pending(&self, app: &str, approval: &Approval) -> Result<bool> {
        let (run, seq) = locate_approval(app, &approval.id)?;
        let Some(head) = Head::read(&self.0.cells.view(&run).await?).await? else {
            return Ok(false);
        };
        Ok(head
            .state
            .pending_approvals()
            .any(|awaited| awaited.seq == seq))
    }

    /// Makes one attempt. It sends nothing for an approval that is no longer pending.
    async fn send(&self, app: &str, to: &Notification, approval: &Approval) -> Result<()> {
        if !self.is_pending(app, approval).await? {
            return Ok(());
        }
        let secret = self.0.apps.current(app)?.signing_secret(&to.secret)?;
        let body = body(to.format, app, approval);
        let mut request = to
            .endpoint
            .request(http::Method::POST, &to.endpoint.url("")?, None)
            .header("content-type", "application/json");
        let message_id = format!("msg_{}", approval.id);
        for (name, value) in signature::sign(&secret, &message_id, self.0.cells.clock.now(), &body)
        {
            request = request.header(name, value);
        }
        let request = request
            .body(body)
            .map_err(|error| ErrorKind::InvalidRequest.error(error.to_string()))?;
        self.0.cells.check_owned(&crate::telemetry::governor(app))?;
        let fetch = self.0.sandbox.egress.fetch(&to.endpoint.grants, request);
        let Ok(response) = tokio::time::timeout(TIMEOUT, fetch).await else {
            return Err(ErrorKind::Timeout.error("the receiver did not answer in time"));
        };
        let status = response?.status();
        if !status.is_success() {
            return Err(ErrorKind::HttpFailed.error(format!("the receiver answered {status}")));
        }
        Ok(())
    }

    /// Sends a batch of the notifications that are due, and queues the failed ones for a retry.
    async fn deliver(&self, notifier: &CellId) -> Result<()> {
        let app = notifier.app();
        let cells = &self.0.cells;
        let last_due = keys::timed(cells.clock.now(), b"\xff");
        let scan = Scan::all().before(&last_due).limit(CONCURRENT_SENDS);
        let due = cells
            .view(notifier)
            .await?
            .scan(Table::Notifications, scan)
            .await?;
        let mut batch: Vec<Pending> = Vec::new();
        for (_, value) in &due {
            batch.push(record::decode_json(value)?);
        }
        // If the entry is no longer deployed, nothing is sent and the batch is dropped.
        let to = self
            .0
            .apps
            .current(app)?
            .notifications
            .get(notifier.name())
            .cloned();
        let mut sends = Vec::new();
        if let Some(to) = &to {
            for pending in &batch {
                sends.push(self.send(app, to, &pending.approval));
            }
        }
        let results = join_all(sends).await;

        let mut turn = cells.turn(notifier).await?;
        let mut were_kept = Vec::new();
        for (key, _) in &due {
            // An erasure may have removed it meanwhile.
            were_kept.push(turn.contains(Table::Notifications, key).await?);
            turn.delete(Table::Notifications, key);
        }
        for ((mut pending, result), was_kept) in batch.into_iter().zip(results).zip(were_kept) {
            let (Some(to), Err(error), true) = (&to, result, was_kept) else {
                continue;
            };
            pending.failures += 1;
            let delay = to.retry.after(pending.failures, &error);
            let next_step = match delay {
                Some(_) => "will be tried again",
                None => "is given up",
            };
            let id = &pending.approval.id;
            self.0.apps.logs(app).note(
                notifier,
                format_args!("the notification of approval {id} failed, and {next_step}: {error}"),
            );
            if let Some(delay) = delay {
                let retry_at = turn.now() + delay;
                enqueue(&mut turn, retry_at, &pending);
            }
        }
        turn.due_with_first(&Work::Timer, Table::Notifications)
            .await?;
        turn.commit().await
    }
}

impl Behaviour for Notifiers {
    fn on_due(self: Arc<Self>, notifier: CellId, _: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.deliver(&notifier).await }.boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let pending = Pending {
                approval: record::decode_json(&body)?,
                failures: 0,
            };
            enqueue(turn, Timestamp::AT_ONCE, &pending);
            turn.due_by(&Work::Timer, turn.now()).await
        })
    }
}
