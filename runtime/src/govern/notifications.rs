//! Telling reviewers of requests for approval: a signed webhook, retried until it is taken or is of no more use.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, join_all};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::base::text;
use crate::cell::{Behaviour, CellId, Turn, Work};
use crate::manifest::{Format, Notification};
use crate::run::{Head, Runs, locate_approval};
use crate::sources::signature;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Approval, ErrorKind, Result};

const TIMEOUT: Duration = Duration::from_secs(15);
const AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
struct Parcel {
    approval: Approval,
    failures: u32,
}

pub struct Notifiers(pub Arc<Runs>);

/// Slack reads `&`, `<` and `>` as markup, by which a run's text could mention people or hide a link.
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
        "Approval needed for `{app}/{class}/{name}` ({handler}): {reason}\n```{subject}```\nTo decide: `torpor approvals approve {app}/{id}`, or `reject`."
    );
    json!({"text": text, "unfurl_links": false}).to_string()
}

impl Notifiers {
    async fn send(&self, app: &str, to: &Notification, approval: &Approval) -> Result<()> {
        let (run, seq) = locate_approval(app, &approval.id)?;
        let head = Head::read(&self.0.cells.view(&run).await?).await?;
        if !head.is_some_and(|head| {
            head.state
                .pending_approvals()
                .any(|awaited| awaited.seq == seq)
        }) {
            return Ok(());
        }
        let secret = self.0.apps.current(app)?.signing_secret(&to.secret)?;
        let body = body(to.format, app, approval);
        let request = to
            .endpoint
            .request(http::Method::POST, &to.endpoint.url("")?, None)
            .header("content-type", "application/json");
        let headers = signature::sign(
            &secret,
            &format!("msg_{}", approval.id),
            self.0.cells.clock.now(),
            &body,
        );
        let request = headers.into_iter().fold(request, |request, (name, value)| {
            request.header(name, value)
        });
        let request = request
            .body(body)
            .map_err(|error| ErrorKind::InvalidRequest.error(error.to_string()))?;
        self.0.cells.check_held(&crate::telemetry::governor(app))?;
        let answer = tokio::time::timeout(
            TIMEOUT,
            self.0.sandbox.egress.fetch(&to.endpoint.grants, request),
        )
        .await;
        match answer
            .map_err(|_| ErrorKind::Timeout.error("the receiver did not answer in time"))??
            .status()
        {
            status if status.is_success() => Ok(()),
            status => Err(ErrorKind::HttpFailed.error(format!("the receiver answered {status}"))),
        }
    }

    async fn deliver(&self, courier: &CellId) -> Result<()> {
        let app = courier.app();
        let cells = &self.0.cells;
        let elapsed = Scan::all()
            .before(&keys::timed(cells.clock.now(), b"\xff"))
            .limit(AT_ONCE);
        let due = cells
            .view(courier)
            .await?
            .scan(Table::Notifications, elapsed)
            .await?;
        let parcels = due
            .iter()
            .map(|(_, value)| record::decode_json(value))
            .collect::<Result<Vec<Parcel>>>()?;
        // One that is no longer deployed has its parcels dropped.
        let to = self
            .0
            .apps
            .current(app)?
            .notifications
            .get(courier.name())
            .cloned();
        let results = join_all(
            to.iter()
                .flat_map(|to| {
                    parcels
                        .iter()
                        .map(|parcel| self.send(app, to, &parcel.approval))
                })
                .collect::<Vec<_>>(),
        )
        .await;

        let mut turn = cells.turn(courier).await?;
        due.iter()
            .for_each(|(key, _)| turn.delete(Table::Notifications, key));
        for (Parcel { approval, failures }, result) in parcels.into_iter().zip(results) {
            let (Some(to), Err(error)) = (&to, result) else {
                continue;
            };
            let delay = to.retry.after(failures + 1, &error);
            let fate = if delay.is_some() {
                "will be tried again"
            } else {
                "is given up"
            };
            self.0.apps.logs(app).note(
                courier,
                format_args!(
                    "the notification of approval {} failed, and {fate}: {error}",
                    approval.id
                ),
            );
            if let Some(delay) = delay {
                let key = keys::timed(turn.now() + delay, approval.id.as_bytes());
                turn.put_json(
                    Table::Notifications,
                    &key,
                    &Parcel {
                        approval,
                        failures: failures + 1,
                    },
                );
            }
        }
        turn.due_with_first(&Work::Timer, Table::Notifications)
            .await?;
        turn.commit().await
    }
}

impl Behaviour for Notifiers {
    fn on_due(self: Arc<Self>, courier: CellId, _: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.deliver(&courier).await }.boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let approval: Approval = record::decode_json(&body)?;
            turn.put_json(
                Table::Notifications,
                &keys::timed(crate::Timestamp::AT_ONCE, approval.id.as_bytes()),
                &Parcel {
                    approval,
                    failures: 0,
                },
            );
            turn.due_by(&Work::Timer, turn.now()).await
        })
    }
}
