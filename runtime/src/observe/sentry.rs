//! Reporting failed runs to Sentry, as envelopes of one event each. It is best effort, and never holds a run up.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::mpsc;
use url::Url;

use crate::base::text;
use crate::telemetry::{Span, SpanKind, SpanSink};
use crate::{ErrorKind, Result};

/// Further reports are dropped.
const QUEUE: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(10);

fn envelope(span: &Span) -> Option<String> {
    let about = &span.attributes;
    let is_failure = span.kind == SpanKind::Run
        && ["failed", "limit_hit"]
            .iter()
            .any(|outcome| about["torpor.outcome"] == *outcome);
    let error = span.error.as_ref().filter(|_| is_failure)?;
    let id = text::random_id();
    let tags: serde_json::Value = ["app", "class", "handler", "principal", "run"]
        .iter()
        .map(|tag| (*tag, about[format!("torpor.{tag}")].clone()))
        .collect();
    let event = json!({
        "event_id": id, "timestamp": span.started_at + span.duration, "platform": "other", "level": "error",
        "transaction": span.name, "release": format!("{}@{}", about["torpor.app"].as_str()?, about["torpor.version"]),
        "exception": {"values": [{"type": error.code(), "value": error.message()}]},
        "fingerprint": [tags["app"], tags["class"], tags["handler"], error.code()], "tags": tags,
        "contexts": {"run": about, "trace": {"trace_id": hex::encode(span.own.trace_id), "span_id": hex::encode(span.own.span_id)}},
    });
    Some(format!(
        "{}\n{}\n{event}\n",
        json!({"event_id": id}),
        json!({"type": "event"})
    ))
}

/// The sink, and the work that sends what it takes.
pub fn connect(dsn: &str) -> Result<(SpanSink, impl Future<Output = ()> + Send + use<>)> {
    let malformed = || {
        ErrorKind::InvalidRequest
            .error("the Sentry DSN is not one such as https://KEY@HOST/PROJECT")
    };
    let dsn = Url::parse(dsn.trim())
        .ok()
        .filter(|dsn| dsn.scheme().starts_with("http") && !dsn.username().is_empty())
        .ok_or_else(malformed)?;
    let (path, project) = dsn
        .path()
        .rsplit_once('/')
        .filter(|(_, project)| !project.is_empty())
        .ok_or_else(malformed)?;
    let url = format!(
        "{}{path}/api/{project}/envelope/",
        dsn.origin().ascii_serialization()
    );
    let auth = format!(
        "Sentry sentry_version=7, sentry_key={}, sentry_client=torpor/{}",
        dsn.username(),
        env!("CARGO_PKG_VERSION")
    );
    let client = crate::sandbox::egress::tls::client_builder()?
        .timeout(TIMEOUT)
        .build()
        .map_err(|error| ErrorKind::Internal.error(error.to_string()))?;
    let (queue, mut envelopes) = mpsc::channel::<String>(QUEUE);
    let send = async move {
        while let Some(envelope) = envelopes.recv().await {
            let request = client
                .post(&url)
                .header("x-sentry-auth", &auth)
                .header("content-type", "application/x-sentry-envelope");
            if let Err(error) = request
                .body(envelope)
                .send()
                .await
                .and_then(reqwest::Response::error_for_status)
            {
                tracing::warn!("a failed run was not reported to Sentry: {error}");
            }
        }
    };
    Ok((
        Arc::new(move |span: &Span| drop(envelope(span).map(|envelope| queue.try_send(envelope)))),
        send,
    ))
}
