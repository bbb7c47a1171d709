//! Exports spans over OTLP/HTTP, as the standard `OTEL_*` variables say.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use opentelemetry::trace::{self, SpanContext, SpanId, Status, TraceFlags, TraceId, TraceState};
use opentelemetry::{Context, InstrumentationScope, KeyValue};
use opentelemetry_otlp::WithHttpConfig;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{
    BatchSpanProcessor, SamplingDecision, ShouldSample, SpanData, SpanProcessor,
};
use serde_json::Value;

use crate::telemetry::{Span, SpanKind, SpanSink};
use crate::{Error, ErrorKind, Result};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Exporter {
    processor: BatchSpanProcessor,
    sampler: Box<dyn ShouldSample>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The name and the value of the exporter's variable with this ending. That for traces goes first.
pub(super) fn exporter_setting(ending: &str) -> Option<(String, String)> {
    let names = [
        format!("OTEL_EXPORTER_OTLP_TRACES_{ending}"),
        format!("OTEL_EXPORTER_OTLP_{ending}"),
    ];
    names.into_iter().find_map(|name| {
        let value = variable(&name)?;
        Some((name, value))
    })
}

pub(super) fn refused(fault: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidRequest.error(format!("the OTEL_* variables cannot be used: {fault}"))
}

/// The span's scalar attributes, and the code of its error.
fn attributes(span: &Span) -> Vec<KeyValue> {
    let mut attributes = Vec::new();
    for (name, value) in span.attributes.as_object().into_iter().flatten() {
        if let Some(value) = scalar(value) {
            attributes.push(KeyValue::new(name.clone(), value));
        }
    }
    if let Some(error) = &span.error {
        attributes.push(KeyValue::new("error.type", error.code().to_owned()));
    }
    attributes
}

fn scalar(value: &Value) -> Option<opentelemetry::Value> {
    match value {
        Value::String(text) => Some(text.clone().into()),
        Value::Bool(value) => Some((*value).into()),
        other => match other.as_i64() {
            Some(integer) => Some(integer.into()),
            None => other.as_f64().map(Into::into),
        },
    }
}

impl Exporter {
    /// `None` unless the variables name an endpoint, or ask for OTLP. Blocks.
    pub fn from_environment(proxy: reqwest::Proxy) -> Result<Option<Arc<Self>>> {
        let otlp_variable = |ending| exporter_setting(ending).map(|(_, value)| value);
        let is_wanted = variable("OTEL_TRACES_EXPORTER")
            .map_or(otlp_variable("ENDPOINT").is_some(), |names| {
                names.contains("otlp")
            });
        if !is_wanted
            || variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
        {
            return Ok(None);
        }
        if let Some(protocol) =
            otlp_variable("PROTOCOL").filter(|protocol| protocol != "http/protobuf")
        {
            return Err(refused(format!(
                "the protocol is {protocol:?}; use `http/protobuf`, usually on port 4318"
            )));
        }
        // The exporter's own client would need the process's default TLS provider.
        let timeout = otlp_variable("TIMEOUT")
            .and_then(|ms| ms.parse().ok())
            .map(Duration::from_millis);
        let client = reqwest::blocking::Client::builder()
            .tls_backend_preconfigured(super::otlp_tls::config()?)
            .proxy(proxy)
            .timeout(timeout.unwrap_or(opentelemetry_otlp::OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT))
            .build()
            .map_err(refused)?;
        let exporter = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_http_client(client)
            .build()
            .map_err(refused)?;
        let is_named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES")
                .is_some_and(|all| all.contains("service.name="));
        let resource = if is_named {
            Resource::builder()
        } else {
            Resource::builder().with_service_name("torpor")
        };
        let mut processor = BatchSpanProcessor::builder(exporter).build();
        processor.set_resource(&resource.build());
        Ok(Some(Arc::new(Self {
            processor,
            sampler: opentelemetry_sdk::trace::Config::default().sampler,
        })))
    }

    pub fn sink(self: &Arc<Self>) -> SpanSink {
        let exporter = self.clone();
        Arc::new(move |span| exporter.export(span))
    }

    fn export(&self, span: &Span) {
        let trace_id = TraceId::from_bytes(span.own.trace_id);
        // Each span is sampled as a root. The sampler decides by the trace's id, so it keeps all
        // spans of a trace or none.
        let sampling = self.sampler.should_sample(
            Some(&Context::new()),
            trace_id,
            &span.name,
            &trace::SpanKind::Internal,
            &[],
            &[],
        );
        if !span.own.sampled || sampling.decision != SamplingDecision::RecordAndSample {
            return;
        }
        let state = span.own.state.parse().unwrap_or(TraceState::NONE);
        let start_time = UNIX_EPOCH + Duration::from_millis(span.started_at.unix_ms());
        self.processor.on_end(SpanData {
            span_context: SpanContext::new(
                trace_id,
                SpanId::from_bytes(span.own.span_id),
                TraceFlags::SAMPLED,
                false,
                state,
            ),
            parent_span_id: span.parent.map_or(SpanId::INVALID, SpanId::from_bytes),
            parent_span_is_remote: false,
            span_kind: match span.kind {
                SpanKind::Turn | SpanKind::Request => trace::SpanKind::Server,
                SpanKind::Client => trace::SpanKind::Client,
                SpanKind::Run | SpanKind::Inner => trace::SpanKind::Internal,
            },
            name: span.name.clone().into(),
            start_time,
            end_time: start_time + span.duration,
            attributes: attributes(span),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: span.error.as_ref().map_or(Status::Unset, |error| {
                Status::error(crate::base::text::excerpt(error.message(), 500))
            }),
            instrumentation_scope: InstrumentationScope::builder("torpor")
                .with_version(env!("CARGO_PKG_VERSION"))
                .build(),
        });
    }

    /// Sends what is queued, if that is quick. Blocks.
    pub fn stop(&self) {
        if let Err(error) = self.processor.shutdown_with_timeout(FLUSH_TIMEOUT) {
            tracing::warn!("the last spans were not exported: {error}");
        }
    }
}
