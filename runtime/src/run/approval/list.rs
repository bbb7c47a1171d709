//! Listing an app's pending approvals.

use super::{Approval, Question};
use crate::cell::Cells;
use crate::run::Runs;
use crate::run::log::{self, Event, Head, Payload, cell};
use crate::run::query::RunFilter;
use crate::{Page, Paging, Result};

/// A page ends once its subjects are larger than this. If the subjects of a single run are, the
/// rest of that run's are shown as `null`.
const MAX_LISTED_BYTES: usize = 16 << 20;

/// The result of trying to read a page of approvals.
enum Listed {
    Whole(Page<Approval>),
    /// The subjects of this many runs fill a page, and more runs were asked for.
    OnlyFits {
        runs: usize,
    },
}

/// The requests that wait for a decision, by the start of their runs, the newest first.
pub async fn list_pending(
    runs: &Runs,
    app: &str,
    filter: RunFilter,
    paging: &Paging,
) -> Result<Page<Approval>> {
    let filter = filter.awaiting_approval();
    let mut paging = paging.clone();
    loop {
        match try_page(runs, app, &filter, &paging).await? {
            Listed::Whole(page) => return Ok(page),
            Listed::OnlyFits { runs } => paging = paging.limit(runs),
        }
    }
}

async fn try_page(runs: &Runs, app: &str, filter: &RunFilter, paging: &Paging) -> Result<Listed> {
    let waiting = runs.queries().list(app, filter, paging).await?;
    let mut items = Vec::new();
    let mut bytes = 0;
    for (index, run) in waiting.items.into_iter().enumerate() {
        if bytes > MAX_LISTED_BYTES {
            return Ok(Listed::OnlyFits { runs: index });
        }
        for approval in of_run(&runs.cells, app, &run.id).await? {
            bytes += approval.subject.get().len();
            items.push(approval);
        }
    }
    let next = waiting.next;
    Ok(Listed::Whole(Page { items, next }))
}

async fn of_run(cells: &Cells, app: &str, run: &str) -> Result<Vec<Approval>> {
    let view = cells.view(&cell(app, run)?).await?;
    let Some(Head { state, .. }) = Head::read(&view).await? else {
        return Ok(Vec::new());
    };
    let mut approvals = Vec::new();
    let mut bytes = 0;
    for awaited in state.pending_approvals() {
        let (at, event) = log::event(&view, awaited.seq).await?;
        let Event::ApprovalRequested {
            kind,
            reason,
            subject,
            for_user,
            tool_call,
            ..
        } = event
        else {
            continue;
        };
        let subject = match subject {
            Payload::Artifact(_) if bytes > MAX_LISTED_BYTES => "null".into(),
            subject => subject.text(cells, app).await?,
        };
        bytes += subject.len();
        let question = Question {
            kind,
            reason,
            subject,
            timeout: None,
            for_user,
            tool_call,
        };
        approvals.push(Approval::new(&state.spec, awaited, at, question));
    }
    Ok(approvals)
}
