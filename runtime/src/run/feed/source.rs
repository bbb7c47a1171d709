//! Following one run: its log, and between its entries the calls that are being written.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use futures_util::FutureExt;

use super::entry::{Entry, EntryReader};
use super::event::FeedEventKind;
use super::fold::{Fold, pieces};
use super::options::Filter;
use super::position::{OpenCall, Place, short_id, unknown_position};
use super::repeats::Repeats;
use super::requests::{Piece, ReadCall};
use crate::Result;
use crate::cell::CellId;
use crate::run::Runs;
use crate::run::log::{Cursor, Event, Outcome};

/// What all sources of one reader share.
pub struct Context {
    pub runs: Arc<Runs>,
    pub filter: Filter,
}

pub struct Source {
    pub run: CellId,
    /// `None` for the feed's own run.
    pub parent: Option<String>,
    /// How far the client has read, which is up to the first of `queue`.
    pub place: Place,
    pub fold: Fold,
    /// Whether the log may have an entry that has not been read.
    pub has_news: bool,
    /// Events that the client has yet to get, each with the place after it.
    queue: VecDeque<(FeedEventKind, Place)>,
    /// Events that the client had before it resumed, of a call that it has only part of.
    pub earlier: Vec<FeedEventKind>,
    cursor: Cursor,
    /// The entry at `place.next`, if it has been read.
    peeked: Option<Box<Event>>,
    repeats: Repeats,
    /// The entries of the calls that were known not to count when the reader began.
    void: HashSet<u64>,
    /// The attempt in memory that the open call is, once that is known.
    attempt: Option<u64>,
}

/// The next entry, if the log has it.
async fn read_next(runs: &Runs, run: &CellId, cursor: &mut Cursor) -> Result<Option<Event>> {
    if cursor.needs_page() {
        tokio::task::consume_budget().await;
        cursor.read_small_page(&runs.cells.view(run).await?).await?;
    }
    if cursor.needs_page() {
        return Ok(None);
    }
    cursor.take()?.event().map(Some)
}

/// The entries of the calls that have been made again, which a client is spared.
async fn find_void_calls(runs: &Runs, run: &CellId) -> Result<HashSet<u64>> {
    let mut void = HashSet::new();
    let Some(head) = runs.queries().find_head(run).await? else {
        return Ok(void);
    };
    let mut repeats = Repeats::default();
    let mut cursor = Cursor::default();
    while let Some(event) = read_next(runs, run, &mut cursor).await? {
        let seq = cursor.seq - 1;
        void.extend(repeats.apply(seq, &event));
        if !matches!(event, Event::ModelCalled { .. }) && head.state.progress.is_void(seq) {
            void.insert(seq);
        }
    }
    Ok(void)
}

impl Source {
    /// Follows `run` from `place`, or else from its start. The run need not exist yet.
    pub async fn open(
        context: &Context,
        run: CellId,
        parent: Option<String>,
        place: Option<Place>,
    ) -> Result<Self> {
        let start = Place {
            run: short_id(run.name()),
            ..Place::default()
        };
        let mut void = find_void_calls(&context.runs, &run).await?;
        if let Some(place) = &place {
            // The client may have these calls, and must then be told to drop them.
            let has_begun_next = place.given > 0 && place.open.is_none();
            let first_new = place.next.saturating_add(has_begun_next.into());
            void.retain(|seq| *seq >= first_new && Some(*seq) != place.early);
        }
        let mut source = Self {
            fold: Fold::new(run.name(), parent.is_some()),
            run,
            parent,
            place: start,
            has_news: true,
            queue: VecDeque::new(),
            earlier: Vec::new(),
            cursor: Cursor::default(),
            peeked: None,
            repeats: Repeats::default(),
            void,
            attempt: None,
        };
        if let Some(place) = place {
            let place = place.without_hidden(&context.filter);
            source.go_to(context, place).await?;
        }
        Ok(source)
    }

    /// Folds what the client has had, without showing it again.
    async fn go_to(&mut self, context: &Context, place: Place) -> Result<()> {
        if place.run != self.place.run || place.early.is_some_and(|early| early < place.next) {
            return Err(unknown_position());
        }
        while self.place.next < place.next {
            if self.peek(context).await?.is_none() {
                return Err(unknown_position());
            }
            self.read_entry(context).await?;
            while self.pop().is_some() {}
        }
        if let Some(early) = place.early {
            let event = read_next(&context.runs, &self.run, &mut Cursor::at(early)).await?;
            let event = event.ok_or_else(unknown_position)?;
            self.events_of(context, early, event, None).await?;
        }
        if let Some(open) = &place.open {
            let call = self.fold.next_call();
            let any = |bytes: usize| if bytes > 0 { "…" } else { "" };
            let reasoning = any(open.reasoning.bytes);
            let had = pieces(&call, reasoning, any(open.text.bytes), &context.filter);
            let model = String::new();
            self.earlier = vec![FeedEventKind::CallStarted { call, model }];
            self.earlier.extend(had);
        }
        self.place = place;
        if self.place.given > 0 && self.place.open.is_some() {
            self.end_call(context).await?;
        } else if self.place.given > 0 {
            self.peek(context).await?.ok_or_else(unknown_position)?;
            self.read_entry(context).await?;
        }
        Ok(())
    }

    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Takes the next event that is ready, and moves past it.
    pub fn pop(&mut self) -> Option<FeedEventKind> {
        let (event, place) = self.queue.pop_front()?;
        self.place = place;
        Some(event)
    }

    /// The next entry of the log, if there is one yet.
    pub async fn peek(&mut self, context: &Context) -> Result<Option<&Event>> {
        if self.peeked.is_none() {
            let event = read_next(&context.runs, &self.run, &mut self.cursor).await?;
            self.peeked = event.map(Box::new);
        }
        Ok(self.peeked.as_deref())
    }

    /// Queues the events of the entry that [`Source::peek`] has found.
    pub async fn read_entry(&mut self, context: &Context) -> Result<()> {
        let Some(event) = self.peeked.take() else {
            return Ok(());
        };
        let seq = self.place.next;
        let mut after = Place {
            next: seq + 1,
            given: 0,
            ..self.place.clone()
        };
        let events = match after.early.take_if(|early| *early == seq) {
            Some(_) => Vec::new(),
            None => self.events_of(context, seq, *event, None).await?,
        };
        self.enqueue(events, after);
        Ok(())
    }

    async fn events_of(
        &mut self,
        context: &Context,
        seq: u64,
        event: Event,
        open: Option<&OpenCall>,
    ) -> Result<Vec<FeedEventKind>> {
        let mut events = Vec::new();
        for repeated in self.repeats.apply(seq, &event) {
            events.extend(self.fold.discard(repeated));
        }
        let mut entry = self.entry_reader(context).read(event).boxed().await?;
        match &mut entry {
            Entry::Call(call) if open.is_none() && self.void.contains(&seq) => call.stop = None,
            Entry::Ended(outcome) if context.filter.hides_text && self.parent.is_none() => {
                if let Some(text) = self.result_text(context, outcome).boxed().await? {
                    events.extend(self.fold.result_as_text(text));
                }
            }
            _ => {}
        }
        events.extend(self.fold.apply(seq, entry, open, &context.filter));
        Ok(events)
    }

    fn entry_reader<'a>(&'a self, context: &'a Context) -> EntryReader<'a> {
        EntryReader {
            cells: &context.runs.cells,
            run: &self.run,
        }
    }

    /// The run's result, if it has completed with a string.
    async fn result_text(&self, context: &Context, outcome: &Outcome) -> Result<Option<String>> {
        let (Some(output), None) = (&outcome.output, &outcome.error) else {
            return Ok(None);
        };
        let cells = &context.runs.cells;
        let json = output
            .text_via(cells, &cells.view(&self.run).await?)
            .await?;
        Ok(serde_json::from_str(&json).ok())
    }

    /// Queues events, except the first `place.given`. The last one takes the client to `after`.
    fn enqueue(&mut self, events: Vec<FeedEventKind>, after: Place) {
        let count = events.len();
        for (index, event) in events.into_iter().enumerate() {
            if index < self.place.given {
                self.earlier.push(event);
            } else if index + 1 == count {
                self.queue.push_back((event, after.clone()));
            } else {
                let place = Place {
                    given: index + 1,
                    ..self.place.clone()
                };
                self.queue.push_back((event, place));
            }
        }
        if self.queue.is_empty() {
            self.place = after;
        }
    }

    /// Begins to show a call that is being written.
    pub fn begin_call(&mut self, attempt: u64, effect: u64, model: String) {
        self.attempt = Some(attempt);
        let open = OpenCall {
            effect,
            ..OpenCall::default()
        };
        let after = Place {
            open: Some(open),
            ..self.place.clone()
        };
        let call = self.fold.next_call();
        self.enqueue(vec![FeedEventKind::CallStarted { call, model }], after);
    }

    /// Reads more of the open call. Returns false if there was nothing.
    pub async fn follow_call(&mut self, context: &Context, waits: bool) -> Result<bool> {
        let request = ReadCall {
            attempt: self.attempt,
            open: self.place.open.clone().unwrap_or_default(),
            hidden_models: context.filter.hidden_models.clone(),
            waits,
        };
        let runs = &context.runs;
        match runs.cells.ask(runs, &self.run, request).await? {
            Some(piece) => Ok(self.add_piece(&piece, &context.filter)),
            None => self.end_call(context).boxed().await.map(|()| true),
        }
    }

    fn add_piece(&mut self, piece: &Piece, filter: &Filter) -> bool {
        self.attempt = Some(piece.attempt);
        let call = self.fold.next_call();
        let mut place = self.place.clone();
        for (reasoning, text) in [(&*piece.reasoning, ""), ("", &*piece.text)] {
            let open = place.open.get_or_insert_default();
            open.reasoning.extend(reasoning.as_bytes());
            open.text.extend(text.as_bytes());
            for event in pieces(&call, reasoning, text, filter) {
                self.queue.push_back((event, place.clone()));
            }
        }
        if self.queue.is_empty() {
            self.place = place;
        }
        !piece.reasoning.is_empty() || !piece.text.is_empty()
    }

    /// Ends the open call, which has left memory, with the entry that has the rest of it. Without
    /// one, the call is discarded.
    async fn end_call(&mut self, context: &Context) -> Result<()> {
        let open = self.place.open.clone().unwrap_or_default();
        let mut after = Place {
            given: 0,
            open: None,
            ..self.place.clone()
        };
        let mut cursor = Cursor::at(self.place.next);
        let events = loop {
            let Some(event) = read_next(&context.runs, &self.run, &mut cursor).await? else {
                let call = self.fold.next_call();
                break vec![FeedEventKind::CallDiscarded { call }];
            };
            let entry = self.entry_reader(context).read(event.clone()).await?;
            if let Entry::Call(call) = entry
                && !context.filter.hidden_models.contains(&call.model)
                && open.is_start_of(call.effect, &call.reasoning, &call.message.text)
            {
                let seq = cursor.seq - 1;
                after.early = Some(seq);
                break self.events_of(context, seq, event, Some(&open)).await?;
            }
        };
        self.attempt = None;
        self.has_news = true;
        self.enqueue(events, after);
        Ok(())
    }
}
