//! Evaluators: runs that score other runs once those have ended.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Report, RunOutcome};
use crate::base::{numbers, text};
use crate::cell::CellId;
use crate::run::log::journal::{AsTurn, Journal};
use crate::run::mail::Mail;
use crate::run::start::{Start, StartOptions};
use crate::run::{Runs, log};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::telemetry::Provenance;
use crate::{Result, Timestamp};

pub const EVALUATOR: &str = "evaluator:";
const MAX_COMMENT_BYTES: usize = 4096;

/// What an evaluator made of a run.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Score {
    /// The evaluator's name in the manifest.
    pub evaluator: String,
    /// The score, on the evaluator's own scale.
    pub score: f64,
    /// What it said.
    pub comment: Option<String>,
    /// The evaluator's run.
    pub by_run: String,
    /// When that ended.
    pub at: Timestamp,
}

impl<T: AsTurn> Journal<T> {
    /// The result of the run, which has ended; `null` if it has none.
    async fn output(&self, report: &Report) -> Result<Value> {
        let Some(artifact) = &report.artifact else {
            return Ok(Value::Null);
        };
        let json = artifact.text_via(&self.runs.cells, self.view()).await?;
        Ok(numbers::parse(&json).unwrap_or_default())
    }

    /// Starts the evaluators of a run that has ended; or, if it is an evaluator's, hands over its score.
    pub(crate) async fn start_evaluators(&mut self, report: &Report) -> Result<()> {
        let runs = self.runs.clone();
        let spec = self.state().spec.clone();
        let app = self.view().id().app().to_owned();
        // All that an evaluator causes has it as principal or emitter, and is never scored in turn.
        if let Some(evaluator) = report.principal.strip_prefix(EVALUATOR) {
            let is_its_own =
                spec.provenance.source == report.principal && report.artifact.is_some();
            let Some(scored) = spec
                .provenance
                .occasion
                .as_ref()
                .filter(|_| is_its_own && report.error.is_none())
            else {
                return Ok(());
            };
            let output = self.output(report).await?;
            let number = |value: &Value| {
                value
                    .as_f64()
                    .or_else(|| numbers::literal_of(value)?.parse().ok())
            };
            let Some(score) = number(&output).or(number(&output["score"])) else {
                runs.apps.logs(&app).note(
                    &spec.actor(&app),
                    "an evaluator must return a number, or an object with `score`",
                );
                return Ok(());
            };
            let comment = output["comment"]
                .as_str()
                .map(|comment| text::excerpt(comment, MAX_COMMENT_BYTES));
            let score = Score {
                evaluator: evaluator.into(),
                score,
                comment,
                by_run: spec.id,
                at: report.ended_at,
            };
            return Mail::Scored(score).post(self.turn(), scored).await;
        }
        let Ok(deployment) = runs.apps.current(&app) else {
            return Ok(());
        };
        let has_worked = !matches!(report.outcome, RunOutcome::Denied | RunOutcome::Cancelled)
            && report.continued_as.is_none();
        let has_worked = has_worked
            && !spec
                .provenance
                .emitter
                .as_ref()
                .is_some_and(|first| first.starts_with(EVALUATOR));
        for (name, evaluator) in deployment.evaluators.iter().filter(|(_, one)| {
            has_worked && one.scores(deployment.shown_class(&spec.class), &spec.handler)
        }) {
            let input: Value = numbers::parse(
                &log::input(self.view())
                    .await?
                    .text(&runs.cells, &app)
                    .await?,
            )
            .unwrap_or_default();
            let given = [
                ("report", json!(report)),
                ("input", input),
                ("output", self.output(report).await?),
            ];
            let provenance = Provenance {
                occasion: Some(spec.id.clone()),
                run: Some(spec.id.clone()),
                trace: spec.trace(&runs.apps.host_config().tracer),
                ..Provenance::own(format!("{EVALUATOR}{name}"))
            };
            let start =
                deployment
                    .actor(&evaluator.class, &spec.name)
                    .and_then(|(actor, class)| {
                        let wanted = &class.info.runs[&evaluator.handler].input["properties"];
                        let input: Value = given
                            .into_iter()
                            .filter(|(name, _)| wanted.get(name).is_some())
                            .collect();
                        Start::new(
                            &actor,
                            class,
                            &evaluator.handler,
                            &numbers::to_string(&input),
                            &StartOptions::default().priority(3),
                            provenance,
                        )
                    });
            match start.and_then(|start| start.into_mail(&app)) {
                Ok((run, mail)) => self.turn().send(&run, mail).await?,
                Err(error) => runs.apps.logs(&app).note(
                    &spec.actor(&app),
                    format_args!("the evaluator `{name}` cannot start: {error}"),
                ),
            }
        }
        Ok(())
    }
}

impl Runs {
    pub async fn scores(&self, run: &CellId) -> Result<Vec<Score>> {
        self.head(run).await?;
        self.cells
            .view(run)
            .await?
            .scan(Table::Scores, Scan::all())
            .await?
            .iter()
            .map(|(_, value)| record::decode_json(value))
            .collect()
    }
}
