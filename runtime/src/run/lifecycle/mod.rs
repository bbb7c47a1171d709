//! How a run is leased, signalled, stopped and ended, whether by its guest, by mail, by its timer
//! or by an operator.
//!
//! Stopping decides the outcome, and gives the guest a grace in which to clean up. Ending is final.

pub mod call_receipts;
pub mod children;
pub mod deadlock;
pub mod lease;
pub mod signals;

use futures_util::FutureExt;

use super::log::{AsTurn, Event, Journal, Outcome, Status};
use super::messages::{Start, Watcher};
use super::report;
use super::spending::charges;
use crate::actor::{InboxReport, inbox};
use crate::cell::View;
use crate::manifest::Verdict;
use crate::pools::holds;
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Limit, Result};

pub async fn cancel(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let error = ErrorKind::Cancelled.error("the run was cancelled");
    stop(journal, Outcome::of(Status::Cancelled, Some(error))).await
}

/// Decides that the run ends with `outcome`. A run with nothing to clean up ends at once.
pub async fn stop(journal: &mut Journal<impl AsTurn>, outcome: Outcome) -> Result<()> {
    journal.check_active()?;
    let state = journal.state();
    if state.stop.is_some() {
        return Ok(());
    }
    let has_not_begun = state.lease == 0 && state.progress.effects == 0;
    if state.is_held() || has_not_begun {
        children::cancel_all(journal.turn()).await?;
        return end(journal, outcome).await;
    }
    journal.append(Event::Stopping { outcome }).await?;
    children::cancel_all(journal.turn()).await
}

/// Stops the run if its working time is used up.
pub async fn check_time(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    if journal
        .working_time_left()
        .is_some_and(|left| left.is_zero())
    {
        time_out(journal).await?;
    }
    Ok(())
}

async fn time_out(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let apps = &journal.runs().apps;
    let spec = journal.spec();
    let class_ms = apps.limit(journal.app(), &spec.class, Limit::MaxDuration);
    let (max_ms, what) = match spec.shared_max_duration_ms() {
        // Other runs have used part of the shared limit.
        Some(shared_ms) if spec.max_duration_ms < shared_ms.min(class_ms) => (
            shared_ms,
            "the working time of the run, and of those that share its limit,",
        ),
        _ => (spec.max_duration_ms, "the run's working time"),
    };
    let limits = apps.host_config().limits.with(Limit::MaxDuration, max_ms);
    let error = limits.exceeded_as(ErrorKind::Timeout, Limit::MaxDuration, what);
    let outcome = Outcome {
        limit_hit: Some("max_duration".into()),
        ..Outcome::of(Status::TimedOut, Some(error.with_permanent(true)))
    };
    stop(journal, outcome).await
}

pub async fn fail(journal: &mut Journal<impl AsTurn>, error: Error) -> Result<()> {
    end(journal, Outcome::of(Status::Failed, Some(error))).await
}

/// Ends the run. Its report, the release of its slots and the mail to its watchers are in the same
/// commit.
pub async fn end(journal: &mut Journal<impl AsTurn>, outcome: Outcome) -> Result<()> {
    end_and_start(journal, outcome, None).await
}

/// Ends the run, and hands its watchers, its active children and its unconsumed signals to `next`.
pub async fn continue_as(journal: &mut Journal, mut next: Start) -> Result<()> {
    next.watchers = watchers(journal.view()).await?;
    next.children
        .extend(children::active(journal.view()).await?);
    let next_id = next.spec.id.clone();
    let outcome = Outcome {
        continued_as: Some(next_id.clone()),
        ..Outcome::of(Status::Completed, None)
    };
    end_and_start(journal, outcome, Some(next)).await?;
    signals::pass_on(journal.turn(), &next_id).await
}

async fn end_and_start(
    journal: &mut Journal<impl AsTurn>,
    outcome: Outcome,
    successor: Option<Start>,
) -> Result<()> {
    charges::charge_abandoned(journal).await?;
    journal.append(Event::Ended(outcome.clone())).await?;
    journal.runs().workers.dismiss(journal.id());
    holds::release_all(journal.turn()).await?;
    report::write(journal, &outcome).boxed().await?;
    if journal.state().stop.is_some() {
        children::cancel_all(journal.turn()).await?;
    }
    if outcome.continued_as.is_none() {
        for watcher in watchers(journal.view()).await? {
            watcher.notify(journal.turn(), &outcome).await?;
        }
    }

    report_end_of_answer(journal).await?;

    let successor = match successor {
        Some(start) => Some(start.into_mail(journal.app())?),
        None => None,
    };
    if journal.spec().inbox {
        // The actor starts the successor, since it keeps track of which run drains its inbox.
        let actor = journal.spec().actor(journal.app());
        let report = InboxReport {
            unsettled: journal.state().messages.clone(),
            error: outcome.error,
            denied: journal.state().verdict == Verdict::Deny,
            successor,
        };
        report.post(journal.turn(), &actor).await?;
    } else if let Some((next, mail)) = successor {
        journal.turn().send(&next, mail).await?;
    }
    Ok(())
}

/// Tells the actor that the run has ended, if it was to answer a chat's message.
async fn report_end_of_answer(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let Some(conversation) = journal.view().json(Table::Answering, b"").await? else {
        return Ok(());
    };
    let actor = journal.spec().actor(journal.app());
    let mail = record::encode(&inbox::Mail::AnswerEnded { conversation });
    journal.turn().send(&actor, mail).await
}

async fn watchers(view: &View) -> Result<Vec<Watcher>> {
    let rows = view.scan(Table::Watchers, Scan::all()).await?;
    rows.iter()
        .map(|(_, value)| record::decode(value))
        .collect()
}
