//! Counters for Prometheus. Every label is a name from a manifest or one of a fixed few, never a
//! caller's text.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::metering::Usage;

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    registry: Registry,
    turns: Family<Labels, Counter>,
    turn_seconds: Family<Labels, Histogram>,
    runs: Family<Labels, Counter>,
    run_seconds: Family<Labels, Histogram>,
    tokens: Family<Labels, Counter>,
    cost: Family<Labels, Counter<f64>>,
    verdicts: Family<Labels, Counter>,
    queued: Family<Labels, Gauge>,
    instances: Family<Labels, Gauge>,
    web_requests: Family<Labels, Counter>,
    web_seconds: Family<Labels, Histogram>,
}

/// The meters of one class's turns. They are looked up once, so that a turn allocates nothing.
pub struct TurnMeters {
    failed: Counter,
    completed: Counter,
    seconds: Histogram,
}

/// The meters of the requests to one app's own routes.
pub struct WebMeters {
    /// By the first digit of the status, from 1.
    responses: [Counter; 5],
    seconds: Histogram,
}

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.into())).into()
}

impl Default for Metrics {
    fn default() -> Self {
        fn add<M: prometheus_client::registry::Metric + Clone>(
            all: &mut Registry,
            name: &str,
            help: &str,
            metric: M,
        ) -> M {
            all.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("torpor");
        let all = &mut registry;
        let short = Family::<_, _>::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.0001, 4.0, 10))
        });
        let long = Family::<_, _>::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.004, 4.0, 12))
        });
        let medium = Family::<_, _>::new_with_constructor(|| {
            Histogram::new(exponential_buckets(0.00025, 4.0, 10))
        });
        Self {
            web_requests: add(
                all,
                "web_requests",
                "Requests to apps' own routes",
                Family::default(),
            ),
            web_seconds: add(
                all,
                "web_request_duration_seconds",
                "Time from a request to the head of its response",
                medium,
            ),
            turns: add(all, "turns", "Turns of actors", Family::default()),
            turn_seconds: add(
                all,
                "turn_duration_seconds",
                "Time in a turn's guest code",
                short,
            ),
            runs: add(all, "runs", "Runs that have ended", Family::default()),
            run_seconds: add(
                all,
                "run_duration_seconds",
                "Time from a run's start to its end",
                long,
            ),
            tokens: add(
                all,
                "tokens",
                "Tokens sent to and received from models",
                Family::default(),
            ),
            cost: add(
                all,
                "cost_usd",
                "Cost of models and tools",
                Family::default(),
            ),
            verdicts: add(
                all,
                "policy_evaluations",
                "Evaluations of policy",
                Family::default(),
            ),
            queued: add(
                all,
                "queued_runs",
                "Runs that are ready and wait for a slot",
                Family::default(),
            ),
            instances: add(
                all,
                "instances",
                "Guest instances in memory",
                Family::default(),
            ),
            registry,
        }
    }
}

impl Metrics {
    pub fn turn_meters(&self, app: &str, class: &str) -> TurnMeters {
        let count = |outcome| {
            self.turns.get_or_create_owned(&labels([
                ("app", app),
                ("class", class),
                ("outcome", outcome),
            ]))
        };
        let seconds = self
            .turn_seconds
            .get_or_create_owned(&labels([("app", app), ("class", class)]));
        TurnMeters {
            failed: count("failed"),
            completed: count("completed"),
            seconds,
        }
    }

    pub fn web_meters(&self, app: &str) -> WebMeters {
        let responses = ["1xx", "2xx", "3xx", "4xx", "5xx"].map(|status| {
            self.web_requests
                .get_or_create_owned(&labels([("app", app), ("status", status)]))
        });
        let seconds = self
            .web_seconds
            .get_or_create_owned(&labels([("app", app)]));
        WebMeters { responses, seconds }
    }

    pub fn run_ended(
        &self,
        app: &str,
        class: &str,
        handler: &str,
        outcome: &str,
        duration: Duration,
    ) {
        let mut labels = labels([("app", app), ("class", class), ("handler", handler)]);
        self.run_seconds
            .get_or_create(&labels)
            .observe(duration.as_secs_f64());
        labels.push(("outcome", outcome.into()));
        self.runs.get_or_create(&labels).inc();
    }

    pub fn charged(&self, app: &str, source: &str, usage: &Usage) {
        for (direction, count) in [("in", usage.tokens_in), ("out", usage.tokens_out)] {
            if count > 0 {
                let labels = labels([("app", app), ("source", source), ("direction", direction)]);
                self.tokens.get_or_create(&labels).inc_by(count);
            }
        }
        if usage.cost_nanousd > 0 {
            let labels = labels([("app", app), ("source", source)]);
            self.cost
                .get_or_create(&labels)
                .inc_by(usage.cost_nanousd as f64 / 1e9);
        }
    }

    pub fn evaluated(&self, app: &str, policy: &str, verdict: &str) {
        self.verdicts
            .get_or_create(&labels([
                ("app", app),
                ("policy", policy),
                ("verdict", verdict),
            ]))
            .inc();
    }

    /// OpenMetrics text, with the gauges as given.
    pub fn render(&self, queued: &[(String, usize)], instances: &[(&str, usize)]) -> String {
        for (app, count) in queued {
            self.queued
                .get_or_create(&labels([("app", app)]))
                .set(*count as i64);
        }
        for (kind, count) in instances {
            self.instances
                .get_or_create(&labels([("kind", kind)]))
                .set(*count as i64);
        }
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

impl TurnMeters {
    pub fn count(&self, succeeded: bool, duration: Duration) {
        if succeeded {
            self.completed.inc();
        } else {
            self.failed.inc();
        }
        self.seconds.observe(duration.as_secs_f64());
    }
}

impl WebMeters {
    pub fn count(&self, status: u16, duration: Duration) {
        let class = usize::from(status / 100).clamp(1, 5);
        self.responses[class - 1].inc();
        self.seconds.observe(duration.as_secs_f64());
    }
}
