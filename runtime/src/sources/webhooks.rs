//! Turns a webhook's delivery into one run: verifies it, answers probes, and drops duplicates.

use std::sync::Arc;

use http::HeaderMap;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::signature::{self, header};
use crate::audit::AuditChains;
use crate::base::text;
use crate::manifest::{Scheme, SourceKind};
use crate::run::{Runs, Start, rejection};
use crate::telemetry::{Provenance, Trace};
use crate::{ErrorKind, Result, blobs};

/// The answer to a webhook's sender.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Delivery {
    /// The run that this delivery started, now or when it first came.
    Run(String),
    /// What Slack wants back when it tries the address out.
    Challenge(String),
    /// The run of a Slack command or interaction. Answer with an empty body, since Slack shows any
    /// other to its user.
    Command(String),
    /// The sender was only trying the address out, with the event of this name. Nothing was
    /// started.
    Ping(String),
}

fn is_form(headers: &HeaderMap, body: &[u8]) -> bool {
    let is_called_form = header(headers, "content-type")
        .is_ok_and(|kind| kind.starts_with("application/x-www-form-urlencoded"));
    // A bare `curl -d` calls its JSON a form.
    is_called_form && !matches!(body.trim_ascii_start().first(), Some(b'{' | b'['))
}

/// Whether the body is a form with that member.
fn form_has(headers: &HeaderMap, body: &[u8], member: &str) -> bool {
    is_form(headers, body) && url::form_urlencoded::parse(body).any(|(name, _)| name == member)
}

/// The body as JSON text. A form becomes an object, unless its only member is `payload`, which is
/// how GitHub and Slack wrap JSON.
fn payload(headers: &HeaderMap, body: &[u8]) -> Result<String> {
    let text = text::decode(body)?;
    if !is_form(headers, text.as_bytes()) {
        return Ok(text);
    }
    text::refuse_nul(&text, "the form")?;
    let members: Vec<_> = url::form_urlencoded::parse(text.as_bytes())
        .into_owned()
        .collect();
    Ok(match &members[..] {
        [(name, json)] if name == "payload" && json.starts_with('{') => json.clone(),
        _ => members.into_iter().collect::<Value>().to_string(),
    })
}

/// The answer to a delivery with which the sender only tests the address.
fn answer_probe(scheme: Scheme, headers: &HeaderMap, members: &Value) -> Option<Delivery> {
    match scheme {
        Scheme::Slack if members["type"] == "url_verification" => {
            let challenge = members["challenge"].as_str()?;
            Some(Delivery::Challenge(challenge.into()))
        }
        Scheme::GitHub => {
            // GitHub does not sign the event's name, so a ping is recognised by its body too.
            let has_ping_body = members["zen"].is_string() && members["hook_id"].is_number();
            let is_named_ping = header(headers, "x-github-event").is_ok_and(|name| name == "ping");
            (is_named_ping || has_ping_body).then(|| Delivery::Ping("ping".into()))
        }
        _ => None,
    }
}

fn event_id_and_type<'a>(
    scheme: Scheme,
    headers: &'a HeaderMap,
    members: &'a Value,
) -> (Option<&'a str>, Option<&'a str>) {
    let member = |name: &str| members[name].as_str();
    let header = |name: &str| header(headers, name).ok();
    match scheme {
        Scheme::Standard => (header("webhook-id"), member("type")),
        Scheme::GitHub => (header("x-github-delivery"), header("x-github-event")),
        Scheme::Stripe => (member("id"), member("type")),
        Scheme::Slack => (
            member("event_id").or(member("trigger_id")),
            members["event"]["type"].as_str().or(member("type")),
        ),
    }
}

pub async fn receive(
    runs: &Arc<Runs>,
    audit: &AuditChains,
    app: &str,
    name: &str,
    headers: &HeaderMap,
    body: &[u8],
    trace: Option<Trace>,
) -> Result<Delivery> {
    // The sender is not authenticated yet, so a missing app and a missing webhook get the same
    // error.
    let unknown = || {
        ErrorKind::NotFound
            .error("there is no such webhook; `torpor sources list` shows their paths")
    };
    let deployment = runs.apps.current(app).map_err(|error| {
        if error.is_host_fault() {
            error
        } else {
            unknown()
        }
    })?;
    let source = deployment.sources.get(name).ok_or_else(unknown)?;
    let SourceKind::Webhook(webhook) = &source.kind else {
        return Err(unknown());
    };
    let is_slack = webhook.scheme == Scheme::Slack;
    // Slack's check of the certificate comes without a signature.
    if is_slack && form_has(headers, body, "ssl_check") {
        return Ok(Delivery::Ping("ssl_check".into()));
    }
    let now = runs.cells.clock.now();
    let secret = deployment.signing_secret(&webhook.secret)?;
    signature::verify(webhook, &secret, headers, body, now)?;

    let payload = payload(headers, body)?;
    let members: Value = serde_json::from_str(&payload).unwrap_or_default();
    if let Some(answer) = answer_probe(webhook.scheme, headers, &members) {
        return Ok(answer);
    }
    let (id, kind) = event_id_and_type(webhook.scheme, headers, &members);
    let id = id.map_or_else(|| blobs::digest(body), Into::into);
    text::check_name(&id, "the delivery's id", &runs.apps.host_config().limits)?;

    let event = json!({"id": id, "type": kind, "at": now});
    let cause = Provenance {
        trace,
        ..Provenance::own(source.principal())
    };
    let mut start = match Start::from_source(&deployment, source, &payload, event, cause).await {
        Ok(start) => start,
        Err(error) => {
            audit.record(app, rejection(source, &id, &error)).await?;
            return Err(error);
        }
    };
    if webhook.scheme == Scheme::GitHub {
        // GitHub does not sign the delivery's id, so a duplicate is recognised by its body.
        let principal = source.principal();
        let digest = blobs::digest(body);
        crate::run::start::identify_unless_stored(
            runs,
            app,
            &mut start,
            &[&principal, &id],
            &[&principal, "body", &digest],
        )
        .await?;
    }
    let run = crate::run::start::create_once(runs, app, start).await?.id;
    let is_command =
        is_slack && (form_has(headers, body, "command") || form_has(headers, body, "payload"));
    Ok(if is_command {
        Delivery::Command(run)
    } else {
        Delivery::Run(run)
    })
}
