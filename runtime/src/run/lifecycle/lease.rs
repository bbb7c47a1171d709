//! Leases: a run works only while it is leased to a worker of this process.

use futures_util::FutureExt;

use super::{fail, time_out};
use crate::run::log::{AsTurn, Event, Journal, LEASE, Status};
use crate::run::spending::charges;
use crate::{ErrorKind, Result};

/// A run that has lost this many leases without making progress may be what brings the host down.
const MAX_CRASHES: u32 = 100;

/// Leases a ready run to this process. Returns false if the run needs no worker.
pub async fn acquire(journal: &mut Journal) -> Result<bool> {
    if journal.state().is_ready() && journal.spec().shared_max_duration_ms().is_some() {
        journal.limit_to_shared_time().await?;
        if journal.spec().max_duration_ms <= journal.state().working_ms {
            time_out(journal).boxed().await?;
        }
    }
    if !journal.state().is_ready() {
        return Ok(false);
    }
    let leased = Event::Leased {
        attempt: journal.state().attempt,
        worker: journal.runs().workers.process_name().into(),
        expires_at: journal.now() + LEASE,
    };
    journal.append(leased).await?;
    Ok(true)
}

/// Makes a run ready again if the worker that it is leased to is gone.
pub async fn recover_if_lost(journal: &mut Journal<impl AsTurn>) -> Result<()> {
    let is_leased = journal.state().status == Status::Running;
    if !is_leased || journal.runs().workers.is_working(journal.id()) {
        return Ok(());
    }
    journal.append(Event::LeaseLost {}).await?;
    charges::charge_abandoned(journal).await?;
    if journal.state().crashes < MAX_CRASHES {
        return Ok(());
    }
    let message = format!(
        "the run lost its worker {MAX_CRASHES} times in a row; see the server's log, and redrive it"
    );
    fail(journal, ErrorKind::Internal.error(message)).await
}
