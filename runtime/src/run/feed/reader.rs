//! Merging a run with its descendants.
//!
//! Each run's events keep their order, and a child's lie between its start and its end. A call that
//! is being written has the feed to itself until it ends, so calls never interleave, and only the
//! latest can be unfinished. A reader holds one small page for each run, however far behind it is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use futures_util::{FutureExt, Stream, stream};

use super::event::{FeedEvent, FeedEventKind};
use super::options::{FeedOptions, Filter};
use super::position::{self, After, Place, short_id, unknown_position};
use super::requests::{AwaitNews, News};
use super::source::{Context, Source};
use crate::cell::CellId;
use crate::run::Runs;
use crate::run::log::{Event, cell};
use crate::{Error, ErrorKind, Result};

/// How many runs are followed at once, which bounds a position's size. Other children follow when
/// there is room, or when they have ended.
const MAX_SOURCES: usize = 16;
/// For how long a reader asks again when a run's node does not answer.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(60);
const OUTAGE_PAUSE: Duration = Duration::from_millis(100);

pub struct Reader {
    context: Context,
    /// The feed's own run first, and each other run after its parent.
    sources: Vec<Source>,
}

/// The events of a run's feed, to its end.
pub async fn events(
    runs: &Arc<Runs>,
    run: CellId,
    options: &FeedOptions,
) -> Result<impl Stream<Item = Result<FeedEvent>> + Send + use<>> {
    let reader = Reader::open(runs, run, options).await?;
    Ok(stream::try_unfold(reader, |mut reader| async move {
        Ok::<_, Error>(reader.next().await?.map(|event| (event, reader)))
    }))
}

/// What the log of a run that has ended shows, with details and without its children.
pub async fn recorded_events(
    runs: &Arc<Runs>,
    run: &CellId,
    hidden_models: &[String],
) -> Result<Vec<FeedEventKind>> {
    let filter = Filter {
        hidden_models: hidden_models.into(),
        hides_children: true,
        has_details: true,
        ..Filter::default()
    };
    let context = Context {
        runs: runs.clone(),
        filter,
    };
    let mut source = Source::open(&context, run.clone(), None, None).await?;
    let mut events = Vec::new();
    while source.peek(&context).await?.is_some() {
        source.read_entry(&context).await?;
        events.extend(std::iter::from_fn(|| source.pop()));
    }
    Ok(events)
}

impl Reader {
    pub async fn open(runs: &Arc<Runs>, run: CellId, options: &FeedOptions) -> Result<Self> {
        let filter = Filter::new(options)?;
        let after = options.after.as_deref().filter(|after| !after.is_empty());
        let after = after.map(After::parse).transpose()?;
        runs.queries().head(&run).boxed().await?;
        let mut reader = Self {
            context: Context {
                runs: runs.clone(),
                filter,
            },
            sources: Vec::new(),
        };
        match after {
            None => reader.follow(run, None, None).await?,
            Some(After::Places(places)) => reader.resume(run, places).await?,
            Some(After::Approval(id)) => {
                reader.follow(run, None, None).await?;
                reader.skip_to_approval(&id).await?;
            }
        }
        Ok(reader)
    }

    async fn follow(
        &mut self,
        run: CellId,
        parent: Option<String>,
        place: Option<Place>,
    ) -> Result<()> {
        let source = Source::open(&self.context, run, parent, place).boxed();
        self.sources.push(source.await?);
        Ok(())
    }

    async fn follow_child(
        &mut self,
        parent: String,
        child: &str,
        place: Option<Place>,
    ) -> Result<()> {
        let run = cell(self.sources[0].run.app(), child)?;
        self.follow(run, Some(parent), place).await
    }

    async fn resume(&mut self, run: CellId, places: Vec<Place>) -> Result<()> {
        let mut places = places.into_iter();
        let first = places.next().ok_or_else(unknown_position)?;
        self.follow(run, None, Some(first)).await?;
        for place in places {
            let found = self.find_unfollowed(|child| short_id(child) == place.run);
            let (parent, child) = found.ok_or_else(unknown_position)?;
            self.follow_child(parent, &child, Some(place)).await?;
        }
        Ok(())
    }

    async fn skip_to_approval(&mut self, approval: &str) -> Result<()> {
        while let Some(event) = self.next_ready().await? {
            if matches!(&event.kind, FeedEventKind::ApprovalRequested { id, .. } if id == approval)
            {
                return Ok(());
            }
        }
        Err(unknown_position())
    }

    /// After resuming: the events that the client has had of what is still open, by run.
    pub fn take_earlier(&mut self) -> Vec<(String, FeedEventKind)> {
        let mut earlier = Vec::new();
        for source in &self.sources {
            for (child, name) in source.fold.children.clone() {
                let started = FeedEventKind::ChildStarted { child, name };
                earlier.push((source.run.name().to_owned(), started));
            }
        }
        for source in &mut self.sources {
            for event in source.earlier.drain(..) {
                earlier.push((source.run.name().to_owned(), event));
            }
        }
        earlier
    }

    /// Whether no event is left.
    pub fn is_over(&self) -> bool {
        self.sources[0].fold.has_ended && !self.sources[0].has_queued()
    }

    /// Whether the last event's entry alone tells how far the reader has come.
    pub fn is_in_log_order(&self) -> bool {
        let source = &self.sources[0];
        source.fold.children.is_empty() && source.place.early.is_none()
    }

    /// The effect of the latest call that the feed's own run has shown.
    pub fn effect_of_last_call(&self) -> u64 {
        let source = &self.sources[0];
        let open = source.place.open.as_ref();
        open.map_or(source.fold.effect_of_last_call, |open| open.effect)
    }

    /// Whether the approval's run still waits for it now, however far the reader has come.
    pub async fn is_undecided(&self, approval: &str) -> Result<bool> {
        let runs = &self.context.runs;
        let (run, seq) = approval.split_once('-').unwrap_or_default();
        let run = cell(self.sources[0].run.app(), run)?;
        let Some(head) = runs.queries().find_head(&run).await? else {
            return Ok(false);
        };
        let mut pending = head.state.pending_approvals();
        let is_pending = pending.any(|awaited| seq.parse() == Ok(awaited.seq));
        Ok(is_pending && head.state.outcome.is_none())
    }

    /// The next event, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<FeedEvent>> {
        self.read(true).await
    }

    /// The next event, or `None` if it has not happened yet.
    pub async fn next_ready(&mut self) -> Result<Option<FeedEvent>> {
        self.read(false).await
    }

    async fn read(&mut self, waits: bool) -> Result<Option<FeedEvent>> {
        let mut outage_since = None;
        loop {
            if let Some(event) = self.pop() {
                return Ok(Some(event));
            }
            if self.is_over() {
                return Ok(None);
            }
            let open = self.sources.iter_mut().find(|it| it.place.open.is_some());
            let progress = match open {
                Some(source) => source.follow_call(&self.context, waits).await,
                None => match self.read_logs().boxed().await? {
                    true => Ok(true),
                    false => self.await_news(waits).await,
                },
            };
            match progress {
                Ok(false) if !waits => return Ok(None),
                Ok(_) => outage_since = None,
                Err(error) => {
                    let since = *outage_since.get_or_insert_with(Instant::now);
                    if !self.is_worth_retrying(&error, since) {
                        return Err(error);
                    }
                    tokio::time::sleep(OUTAGE_PAUSE).await;
                }
            }
        }
    }

    /// Another node takes a run over a moment after its own has failed.
    fn is_worth_retrying(&self, error: &Error, since: Instant) -> bool {
        error.kind() == ErrorKind::Unavailable
            && !self.context.runs.cells.tasks.is_draining()
            && since.elapsed() < OUTAGE_PATIENCE
    }

    fn pop(&mut self) -> Option<FeedEvent> {
        let source = self.sources.iter_mut().find(|source| source.has_queued())?;
        let kind = source.pop()?;
        let run = source.run.name().into();
        if let FeedEventKind::ChildEnded { child, .. } = &kind {
            self.forget(child);
        }
        let shown = |source: &Source| source.place.without_hidden(&self.context.filter);
        let places: Vec<Place> = self.sources.iter().map(shown).collect();
        Some(FeedEvent {
            position: position::encode(&places),
            run,
            kind,
        })
    }

    /// Stops following a child and its descendants.
    fn forget(&mut self, child: &str) {
        let mut gone = vec![child.to_owned()];
        self.sources.retain(|source| {
            let id = source.run.name();
            let is_orphan = source.parent.as_ref().is_some_and(|id| gone.contains(id));
            if is_orphan {
                gone.push(id.into());
            }
            !is_orphan && id != child
        });
    }

    fn index_of(&self, run: &str) -> Option<usize> {
        self.sources.iter().position(|it| it.run.name() == run)
    }

    /// A child that is not being followed, with its parent.
    fn find_unfollowed(&self, is_wanted: impl Fn(&str) -> bool) -> Option<(String, String)> {
        self.sources.iter().find_map(|source| {
            let mut children = source.fold.children.iter().map(|(id, _)| id);
            let child = children.find(|id| is_wanted(id) && self.index_of(id).is_none())?;
            Some((source.run.name().into(), child.clone()))
        })
    }

    /// Takes a step in some log, a child's before its parent's. Returns false if all have been read.
    async fn read_logs(&mut self) -> Result<bool> {
        if self.sources.len() < MAX_SOURCES
            && let Some((parent, child)) = self.find_unfollowed(|_| true)
        {
            self.follow_child(parent, &child, None).await?;
            return Ok(true);
        }
        let Some(mut index) = self.sources.iter().rposition(|source| source.has_news) else {
            return Ok(false);
        };
        // A child's end in its parent's log waits for the rest of the child's own log.
        let mut chosen = None;
        loop {
            let source = &mut self.sources[index];
            let ended_child = match source.peek(&self.context).await? {
                Some(Event::ChildEnded { run, .. }) => Some(run.clone()),
                Some(_) => None,
                None => {
                    source.has_news = false;
                    break;
                }
            };
            chosen = Some(index);
            let is_own = |child: &String| source.fold.children.iter().any(|(id, _)| id == child);
            let Some(child) = ended_child.filter(is_own) else {
                break;
            };
            let parent = source.run.name().to_owned();
            if self.index_of(&child).is_none() {
                self.follow_child(parent, &child, None).await?;
            }
            index = self.index_of(&child).ok_or_else(unknown_position)?;
        }
        if let Some(index) = chosen {
            self.sources[index].read_entry(&self.context).await?;
        }
        Ok(true)
    }

    /// Waits until some run has a new entry or a new call. Returns false if none has.
    async fn await_news(&mut self, waits: bool) -> Result<bool> {
        let runs = &self.context.runs;
        let mut requests = Vec::new();
        for (index, source) in self.sources.iter().enumerate() {
            let request = AwaitNews {
                next: source.place.next,
                hidden_models: self.context.filter.hidden_models.clone(),
                waits,
            };
            let asking = runs.cells.ask(runs, &source.run, request);
            requests.push(asking.map(move |news| (index, news)));
        }
        let mut found = None;
        while found.is_none() && !requests.is_empty() {
            let ((index, news), _, others) = select_all(requests).await;
            requests = if waits { Vec::new() } else { others };
            found = match news? {
                News::Nothing => None,
                news => Some((index, news)),
            };
        }
        drop(requests);

        match found {
            Some((
                index,
                News::Call {
                    attempt,
                    effect,
                    model,
                },
            )) => self.sources[index].begin_call(attempt, effect, model),
            Some(_) => {
                for source in &mut self.sources {
                    source.has_news = true;
                }
            }
            None => {
                // A run that has been erased would otherwise be waited for without end.
                runs.queries().head(&self.sources[0].run).boxed().await?;
                return Ok(false);
            }
        }
        Ok(true)
    }
}
