//! What other cells send to a run, through their outboxes.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::log::event::{Event, Outcome, Status, Waker};
use super::log::journal::{AsTurn, Child, Head, Journal};
use super::report::scores::Score;
use super::start::Start;
use super::{Runs, cell, no_such_run};
use crate::cell::Turn;
use crate::manifest::Verdict;
use crate::metering::{self, Settlement, Share, account};
use crate::store::keys::{self, Table};
use crate::store::record::{self, Record};
use crate::{ErrorKind, Result, Timestamp};

/// Mail can overtake the start of its run, which comes from another cell. It waits this long for that,
/// downtime apart.
const PATIENCE: Duration = Duration::from_secs(60);

/// Stored by position, after the time at which it was sent: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum Mail {
    Start(Box<Start>),
    Signal {
        name: String,
        payload: String,
    },
    Cancel,
    /// Asks to be told of the run's end.
    Watch(Watcher),
    Ended {
        run: String,
        outcome: Outcome,
    },
    /// The actor's inbox has messages.
    Messages,
    /// A signal that the run before this one did not take. The payload is a `Payload` as JSON.
    PassedSignal {
        name: String,
        payload: String,
    },
    /// What a descendant has spent, as release 0.1.0 sent it.
    Share {
        run: String,
        share: Share,
    },
    /// The run has a slot that it asked for.
    Granted {
        pool: String,
        claim: String,
    },
    /// What held the run may be over: a pause, or a want of room.
    Release,
    Scored(Score),
    /// An incident as JSON, and what it is about.
    Raise(String, String),
    /// What a descendant has used in one call.
    Settle(Settlement),
    /// That run has been made in this one's place.
    TakenUp {
        by: String,
    },
}

impl Record for Mail {}

/// A run that is to be told of another's end.
#[derive(Clone, Serialize, Deserialize)]
pub struct Watcher {
    pub run: String,
    /// The id by which it knows the other, which may have continued as a new run since.
    pub known_as: String,
}

impl Record for Watcher {}

impl Watcher {
    pub fn key(&self) -> Vec<u8> {
        keys::names(&[&self.run, &self.known_as])
    }

    pub async fn tell(self, turn: &mut Turn, outcome: &Outcome) -> Result<()> {
        Mail::Ended {
            run: self.known_as,
            outcome: outcome.clone(),
        }
        .post(turn, &self.run)
        .await
    }
}

impl Mail {
    pub fn encode(self, sent_at: Timestamp) -> bytes::Bytes {
        record::encode(&(sent_at, self))
    }

    /// Sends it to a run of the turn's app.
    pub async fn post(self, turn: &mut Turn, run: &str) -> Result<()> {
        let to = cell(turn.id().app(), run)?;
        let body = self.encode(turn.now());
        turn.send(&to, body).await
    }
}

impl Runs {
    pub(super) async fn receive(
        self: &Arc<Self>,
        turn: &mut Turn,
        (sent_at, mail): (Timestamp, Mail),
    ) -> Result<()> {
        let mut journal = match (Head::take(turn).await?, mail) {
            (None, Mail::Start(start)) => self.create(turn, *start, false).await?,
            // A run reads its inbox when it starts, so it needs no word of messages before that.
            (
                None,
                Mail::Messages
                | Mail::Release
                | Mail::Scored(_)
                | Mail::Raise(..)
                | Mail::TakenUp { .. },
            ) => {
                return Ok(());
            }
            (None, _) if turn.now() < sent_at.max(*self.took_over_at.lock()) + PATIENCE => {
                return Err(ErrorKind::Overloaded.error("the run does not exist yet"));
            }
            (None, Mail::Watch(watcher)) => {
                let outcome = Outcome::of(Status::Failed, Some(no_such_run(turn.id())));
                return watcher.tell(turn, &outcome).await;
            }
            (None, _) => {
                self.apps.logs(turn.id().app()).note(
                    turn.id(),
                    "there is no such run, so mail for it was dropped",
                );
                return Ok(());
            }
            // A root keeps its tree's accounts after its own end.
            (Some(_), Mail::Share { run, share }) => {
                return metering::settle_share(turn, &run, share).await;
            }
            (Some(_), Mail::Settle(settlement)) => return account::settle(turn, &settlement).await,
            (Some(head), mail) => {
                let mut journal = Journal::resume(self, turn, head);
                if matches!(mail, Mail::Signal { .. }) {
                    journal.check_signal_mail()?;
                }
                journal.check_lease().await?;
                journal.receive(mail).await?;
                journal
            }
        };
        journal.save().await.map(drop)
    }
}

impl<T: AsTurn> Journal<T> {
    async fn receive(&mut self, mail: Mail) -> Result<()> {
        match &mail {
            Mail::Scored(score) => {
                self.turn()
                    .put_json(Table::Scores, score.evaluator.as_bytes(), score)
            }
            Mail::Raise(about, incident) => {
                self.raise(about, crate::base::text::from_json(incident)?)
                    .await?
            }
            Mail::TakenUp { by } => {
                self.head.redriven_as.get_or_insert_with(|| by.clone());
            }
            _ => {}
        }
        let Some(outcome) = self.state().outcome.clone() else {
            return match mail {
                Mail::Release if self.state().verdict == Verdict::Pause => self.apply_again().await,
                Mail::Start(_) | Mail::Release | Mail::Scored(_) | Mail::Raise(..) => Ok(()),
                Mail::Share { .. } | Mail::Settle(_) | Mail::TakenUp { .. } => Ok(()),
                Mail::Granted { pool, claim } => self.take_slot(&pool, &claim).await,
                Mail::Signal { name, payload } => self.signal(name, payload).await,
                Mail::PassedSignal { name, payload } => {
                    let payload = serde_json::from_str(&payload).map_err(record::damaged)?;
                    self.buffer_signal(name, payload).await
                }
                Mail::Cancel => self.cancel().await,
                Mail::Watch(watcher) => {
                    self.turn()
                        .put_record(Table::Watchers, &watcher.key(), &watcher);
                    Ok(())
                }
                Mail::Ended { run, outcome } => self.child_ended(run, outcome).await,
                Mail::Messages => self.wake_for("messages", Waker::Message).await,
            };
        };
        if matches!(mail, Mail::Cancel) {
            // Its descendants may outlive it.
            self.cancel_children().await?;
        }
        match (mail, &outcome.continued_as) {
            (
                mail @ (Mail::Signal { .. }
                | Mail::PassedSignal { .. }
                | Mail::Cancel
                | Mail::Watch(_)),
                Some(next),
            ) => mail.post(self.turn(), next).await,
            (Mail::Watch(watcher), None) => watcher.tell(self.turn(), &outcome).await,
            _ => Ok(()),
        }
    }

    async fn child_ended(&mut self, run: String, outcome: Outcome) -> Result<()> {
        let child: Option<Child> = self.view().record(Table::Children, run.as_bytes()).await?;
        if child.is_some_and(|child| child.ended.is_some()) {
            return Ok(());
        }
        let awaited = format!("run:{run}");
        self.append(Event::ChildEnded { run, outcome }).await?;
        self.wake_for(&awaited, Waker::Child).await
    }
}
