//! Evaluators: runs that score other runs once those have ended.

use std::fmt::Display;

use serde_json::{Value, json};

use crate::Result;
use crate::base::{numbers, text};
use crate::cell::{Turn, View};
use crate::run::log::{self, AsTurn, Journal, RunOutcome, StartOptions};
use crate::run::messages::{EVALUATOR_PREFIX, Mail, Report, Score, Start};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::telemetry::Provenance;

const MAX_COMMENT_BYTES: usize = 4096;
const EVALUATOR_PRIORITY: u8 = 3;

/// Starts the evaluators of a run that has ended. If the run is an evaluator's, sends its score.
pub async fn on_end(journal: &mut Journal<impl AsTurn>, report: &Report) -> Result<()> {
    // All work that an evaluator causes has it as principal or emitter, and is never scored.
    if let Some(evaluator) = report.principal.strip_prefix(EVALUATOR_PREFIX) {
        return send_score(journal, report, evaluator).await;
    }
    let emitter = journal.spec().provenance.emitter.as_deref();
    let is_scored = !matches!(report.outcome, RunOutcome::Denied | RunOutcome::Cancelled)
        && report.continued_as.is_none()
        && !emitter.is_some_and(|emitter| emitter.starts_with(EVALUATOR_PREFIX));
    if is_scored {
        start_evaluators(journal, report).await?;
    }
    Ok(())
}

async fn start_evaluators(journal: &mut Journal<impl AsTurn>, report: &Report) -> Result<()> {
    let Ok(deployment) = journal.runs().apps.current(journal.app()) else {
        return Ok(());
    };
    for (name, evaluator) in &deployment.evaluators {
        let spec = journal.spec();
        if !evaluator.scores(deployment.shown_class(&spec.class), &spec.handler) {
            continue;
        }
        let offered = [
            ("report", json!(report)),
            ("input", input_of(journal).await?),
            ("output", output_of(journal, report).await?),
        ];
        let provenance = Provenance {
            event_id: Some(spec.id.clone()),
            run: Some(spec.id.clone()),
            trace: spec.trace(&journal.runs().apps.host_config().tracer),
            ..Provenance::own(format!("{EVALUATOR_PREFIX}{name}"))
        };
        let start_mail = || {
            let (actor, class) = deployment.actor(&evaluator.class, &spec.name)?;
            let handler = &evaluator.handler;
            // The handler gets only the members that its input declares.
            let declared = &class.info.runs[handler].input["properties"];
            let members = offered
                .into_iter()
                .filter(|(name, _)| declared.get(name).is_some());
            let input = numbers::to_string(&members.collect::<Value>());
            let options = StartOptions::default().priority(EVALUATOR_PRIORITY);
            Start::new(&actor, class, handler, &input, &options, provenance)?.into_mail(actor.app())
        };
        match start_mail() {
            Ok((run, mail)) => journal.turn().send(&run, mail).await?,
            Err(error) => note(
                journal,
                format!("the evaluator `{name}` cannot start: {error}"),
            ),
        }
    }
    Ok(())
}

/// Sends the result of an evaluator's own run, if it succeeded, to the run that it has scored.
async fn send_score(
    journal: &mut Journal<impl AsTurn>,
    report: &Report,
    evaluator: &str,
) -> Result<()> {
    let provenance = &journal.spec().provenance;
    let is_evaluators_own_run = provenance.source == report.principal;
    if !is_evaluators_own_run || report.artifact.is_none() || report.error.is_some() {
        return Ok(());
    }
    let Some(scored_run) = provenance.event_id.clone() else {
        return Ok(());
    };
    let output = output_of(journal, report).await?;
    let Some(score) = number_in(&output).or_else(|| number_in(&output["score"])) else {
        note(
            journal,
            "an evaluator must return a number, or an object with `score`",
        );
        return Ok(());
    };
    let comment = output["comment"].as_str();
    let score = Score {
        evaluator: evaluator.into(),
        score,
        comment: comment.map(|comment| text::excerpt(comment, MAX_COMMENT_BYTES)),
        by_run: report.run.clone(),
        at: report.ended_at,
    };
    Mail::Scored(score).post(journal.turn(), &scored_run).await
}

fn number_in(value: &Value) -> Option<f64> {
    value
        .as_f64()
        .or_else(|| numbers::literal_of(value)?.parse().ok())
}

async fn input_of(journal: &Journal<impl AsTurn>) -> Result<Value> {
    let input = log::input(journal.view()).await?;
    let json = input.text(&journal.runs().cells, journal.app()).await?;
    Ok(numbers::parse(&json).unwrap_or_default())
}

/// The result of the run, which has ended; `null` if it has none.
async fn output_of(journal: &Journal<impl AsTurn>, report: &Report) -> Result<Value> {
    let Some(artifact) = &report.artifact else {
        return Ok(Value::Null);
    };
    let json = artifact
        .text_via(&journal.runs().cells, journal.view())
        .await?;
    Ok(numbers::parse(&json).unwrap_or_default())
}

/// Writes a line to the app's logs, under the run's actor.
fn note(journal: &Journal<impl AsTurn>, line: impl Display) {
    let app = journal.app();
    journal
        .runs()
        .apps
        .logs(app)
        .note(&journal.spec().actor(app), line);
}

/// Stores a score in the cell of the run that was scored.
pub fn save(turn: &mut Turn, score: &Score) {
    turn.put_json(Table::Scores, score.evaluator.as_bytes(), score);
}

pub async fn of_run(view: &View) -> Result<Vec<Score>> {
    let rows = view.scan(Table::Scores, Scan::all()).await?;
    rows.iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}
