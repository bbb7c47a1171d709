//! Signals. Each is an entry of the log, and stays buffered until a wait consumes it.

use crate::cell::Turn;
use crate::run::log::{self, AsTurn, Event, Journal, Payload, State, WakeReason, wake_names};
use crate::run::messages::Mail;
use crate::store::Scan;
use crate::store::keys::{self, Table};
use crate::{ErrorKind, Result};

const MAX_BUFFERED: u64 = 10_000;

/// Buffers a new signal. If this fails with `Overloaded`, nothing has been written.
pub async fn receive(
    journal: &mut Journal<impl AsTurn>,
    name: String,
    payload: String,
) -> Result<()> {
    journal.check_active()?;
    check_room(journal.state())?;
    let payload = Payload::store(&journal.runs().cells, journal.app(), payload).await?;
    buffer(journal, name, payload).await
}

/// Buffers a signal whose payload is stored, and wakes the run if it waits for that signal.
pub async fn buffer(
    journal: &mut Journal<impl AsTurn>,
    name: String,
    payload: Payload,
) -> Result<()> {
    let awaited = wake_names::signal(&name);
    journal.append(Event::Signal { name, payload }).await?;
    journal.wake_for(&awaited, WakeReason::Signal).await
}

/// Makes a signal that comes by mail wait, while the run's actor is isolated or its buffer is full.
pub fn check_deliverable(journal: &Journal<impl AsTurn>) -> Result<()> {
    let actor = journal.spec().actor(journal.app());
    journal.runs().actors.isolation().defer(&actor)?;
    check_room(journal.state())
}

fn check_room(state: &State) -> Result<()> {
    if state.signals < MAX_BUFFERED || state.outcome.is_some() {
        return Ok(());
    }
    let message = format!(
        "the run has {MAX_BUFFERED} signals that it has not waited for; try again once it has"
    );
    Err(ErrorKind::Overloaded.error(message))
}

/// Sends the buffered signals to the run `next`, in the order in which they came.
pub(super) async fn pass_on(turn: &mut Turn, next: &str) -> Result<()> {
    let mut entries = Vec::new();
    for (key, _) in turn.scan(Table::Signals, Scan::all()).await? {
        entries.push(keys::number_of(&key)?);
    }
    entries.sort_unstable();
    for seq in entries {
        let (_, event) = log::event(turn, seq).await?;
        if let Event::Signal { name, payload } = event {
            let payload = serde_json::to_string(&payload).unwrap_or_default();
            Mail::PassedSignal { name, payload }
                .post(turn, next)
                .await?;
        }
    }
    Ok(())
}
