//! What a run does with each kind of mail: before it exists, while it is active, and after its end.

use std::sync::Arc;
use std::time::Duration;

use super::lifecycle::{self, children, lease, signals};
use super::log::{
    AsTurn, Event, Head, Journal, Outcome, Status, WakeReason, no_such_run, wake_names,
};
use super::messages::Mail;
use super::report::{incidents, scores};
use super::start::{StartedBy, admission};
use super::{Runs, start};
use crate::base::text;
use crate::cell::Turn;
use crate::manifest::Verdict;
use crate::metering::{self, account};
use crate::pools::holds;
use crate::store::record;
use crate::{ErrorKind, Result, Timestamp};

/// Mail can overtake the start of its run, which comes from another cell. Such mail waits this long
/// for the start, not counting downtime.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Applies one piece of mail, in a turn that the outbox commits.
pub async fn receive(
    runs: &Arc<Runs>,
    turn: &mut Turn,
    sent_at: Timestamp,
    mail: Mail,
) -> Result<()> {
    let mut journal = match (Head::take(turn).await?, mail) {
        (None, Mail::Start(start)) => start::create(runs, turn, *start, StartedBy::Mail).await?,
        (
            None,
            Mail::StartAnswer {
                start,
                conversation,
                is_queued,
            },
        ) => start::create_answer(runs, turn, *start, conversation, is_queued).await?,
        (None, mail) => return receive_without_run(runs, turn, sent_at, mail).await,
        // A root keeps its tree's accounts after its own end.
        (Some(_), Mail::Share { run, share }) => {
            return metering::settle_share(turn, &run, share).await;
        }
        (Some(_), Mail::Settle(settlement)) => return account::settle(turn, &settlement).await,
        (Some(head), mail) => {
            let mut journal = Journal::resume(runs, turn, head);
            if matches!(mail, Mail::Signal { .. }) {
                signals::check_deliverable(&journal)?;
            }
            lease::recover_if_lost(&mut journal).await?;
            apply(&mut journal, mail).await?;
            journal
        }
    };
    journal.save().await?;
    Ok(())
}

async fn receive_without_run(
    runs: &Runs,
    turn: &mut Turn,
    sent_at: Timestamp,
    mail: Mail,
) -> Result<()> {
    match mail {
        // A run reads its inbox when it starts, so it need not hear of messages before that.
        Mail::Messages
        | Mail::Release
        | Mail::Scored(_)
        | Mail::Raise(..)
        | Mail::Superseded { .. } => Ok(()),
        _ if turn.now() < sent_at.max(runs.took_over_at()) + START_TIMEOUT => {
            Err(ErrorKind::Overloaded.error("the run does not exist yet"))
        }
        Mail::Watch(watcher) => {
            let outcome = Outcome::of(Status::Failed, Some(no_such_run(turn.id())));
            watcher.notify(turn, &outcome).await
        }
        _ => {
            let line = "there is no such run, so mail for it was dropped";
            runs.apps.logs(turn.id().app()).note(turn.id(), line);
            Ok(())
        }
    }
}

async fn apply(journal: &mut Journal<impl AsTurn>, mail: Mail) -> Result<()> {
    // These three apply whether or not the run has ended.
    match mail {
        Mail::Scored(score) => scores::save(journal.turn(), &score),
        Mail::Raise(about, incident) => {
            incidents::raise(journal, &about, text::from_json(&incident)?).await?;
        }
        Mail::Superseded { by } => journal.note_successor(by),
        mail => match journal.state().outcome.clone() {
            None => apply_while_active(journal, mail).await?,
            Some(outcome) => apply_after_end(journal, mail, &outcome).await?,
        },
    }
    Ok(())
}

async fn apply_while_active(journal: &mut Journal<impl AsTurn>, mail: Mail) -> Result<()> {
    match mail {
        Mail::Release if journal.state().verdict == Verdict::Pause => {
            admission::reevaluate(journal).await
        }
        Mail::Granted { pool, claim } => accept_slot(journal, &pool, &claim).await,
        Mail::Signal { name, payload } => signals::receive(journal, name, payload).await,
        Mail::PassedSignal { name, payload } => {
            let payload = serde_json::from_str(&payload).map_err(record::damaged)?;
            signals::buffer(journal, name, payload).await
        }
        Mail::Cancel => lifecycle::cancel(journal).await,
        Mail::Watch(watcher) => {
            watcher.save(journal.turn());
            Ok(())
        }
        Mail::Ended { run, outcome } => children::record_end(journal, run, outcome).await,
        Mail::Messages => {
            journal
                .wake_for(wake_names::MESSAGES, WakeReason::Message)
                .await
        }
        // A repeated start, or the release of a run that is not held.
        Mail::Start(_) | Mail::StartAnswer { .. } | Mail::Release => Ok(()),
        // The callers have handled these.
        Mail::Share { .. }
        | Mail::Settle(_)
        | Mail::Scored(_)
        | Mail::Raise(..)
        | Mail::Superseded { .. } => Ok(()),
    }
}

async fn apply_after_end(
    journal: &mut Journal<impl AsTurn>,
    mail: Mail,
    outcome: &Outcome,
) -> Result<()> {
    if matches!(mail, Mail::Cancel) {
        // The run's descendants may have outlived it.
        children::cancel_all(journal.turn()).await?;
    }
    let is_forwarded = matches!(
        mail,
        Mail::Signal { .. } | Mail::PassedSignal { .. } | Mail::Cancel | Mail::Watch(_)
    );
    match (mail, &outcome.continued_as) {
        (mail, Some(next)) if is_forwarded => mail.post(journal.turn(), next).await,
        (Mail::Watch(watcher), None) => watcher.notify(journal.turn(), outcome).await,
        _ => Ok(()),
    }
}

async fn accept_slot(journal: &mut Journal<impl AsTurn>, pool: &str, claim: &str) -> Result<()> {
    if holds::record_grant(journal.turn(), pool, claim).await? {
        journal.append(Event::Granted { pool: pool.into() }).await?;
    }
    let awaited = wake_names::slot(pool);
    journal.wake_for(&awaited, WakeReason::Slot).await
}
