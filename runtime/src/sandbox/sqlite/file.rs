//! The database's file, as SQLite sees it: the stored pages under those that it has written.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};

use super::free_list;
use super::page::{self, Page};
use crate::sandbox::Grants;
use crate::{Error, Limit, Result};

/// A read that is at most this many pages past the last one continues a scan.
const SCAN_GAP: u32 = 4;
const MAX_READ_AHEAD: u32 = 256;
/// What a written page costs beyond its bytes, so that a flood of empty ones is bounded too.
const PAGE_OVERHEAD_BYTES: usize = 64;
/// A commit deletes one free page for each this many bytes of `turn_writes`, which bounds its size.
/// Pages that it frees beyond those stay stored until they are reused.
const RELEASED_PAGE_BYTES: u64 = 256;

/// Where a database's pages are stored. They are numbered from 1.
pub trait Pages: Sync {
    /// Those pages of the range that are stored, each as [`page::encode`] gave it.
    fn read(&self, numbers: Range<u32>) -> BoxFuture<'_, Result<Vec<(u32, Bytes)>>>;

    /// How many of the first pages a new connection reads at once.
    fn first_read(&self) -> u32 {
        1
    }
}

/// Encoded pages by number; `None` deletes.
pub type PageWrites = BTreeMap<u32, Option<Bytes>>;

/// SQLite's instance outlives the turn whose pages it reads, so it cannot borrow that. It sends each
/// read to the caller of [`Reads::serve`] instead.
pub struct Reads(mpsc::UnboundedReceiver<Read>);

struct Read {
    numbers: Range<u32>,
    reply: oneshot::Sender<Result<Vec<(u32, Bytes)>>>,
}

impl Reads {
    /// Answers the file's reads from `pages` until `work` is done.
    pub async fn serve<T>(&mut self, pages: &dyn Pages, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return done,
                Some(read) = self.0.recv() => {
                    let _ = read.reply.send(pages.read(read.numbers).await);
                }
            }
        }
    }
}

pub struct File {
    reads: mpsc::UnboundedSender<Read>,
    grants: Arc<Grants>,
    page_count: u32,
    written: PageWrites,
    written_bytes: usize,
    /// The pages that were last read ahead, and the range that it covered.
    fetched: HashMap<u32, Bytes>,
    fetched_range: Range<u32>,
    /// The last page that was read outside a scan.
    last_alone: u32,
}

impl File {
    /// Call [`File::load_size`] before SQLite uses the file.
    pub fn new(grants: Arc<Grants>) -> (Self, Reads) {
        let (reads, receiver) = mpsc::unbounded_channel();
        let file = Self {
            reads,
            grants,
            page_count: 0,
            written: PageWrites::new(),
            written_bytes: 0,
            fetched: HashMap::new(),
            fetched_range: 0..0,
            last_alone: 0,
        };
        (file, Reads(receiver))
    }

    /// Reads the first `pages` pages at once.
    pub async fn load_size(&mut self, pages: u32) -> Result<()> {
        self.fetch(1..1 + pages).await?;
        self.page_count = page::count(&self.stored(1).await?);
        Ok(())
    }

    pub fn page_count(&self) -> u32 {
        self.page_count
    }

    pub async fn read(&mut self, number: u32) -> Result<Page> {
        match self.written.get(&number) {
            Some(written) => page::decode(written.as_deref()),
            None => self.stored(number).await,
        }
    }

    /// The page as it was when the transaction began. Each read that continues a scan fetches twice
    /// as many pages as the last.
    async fn stored(&mut self, number: u32) -> Result<Page> {
        if !self.fetched_range.contains(&number) {
            let fetched = self.fetched_range.len() as u32;
            let is_near = |end: u32, gap: u32| number.checked_sub(end).is_some_and(|by| by < gap);
            let count = if is_near(self.fetched_range.end, fetched.max(SCAN_GAP)) {
                (2 * fetched).clamp(1, MAX_READ_AHEAD)
            } else if is_near(self.last_alone, SCAN_GAP) {
                2
            } else {
                return self.read_alone(number).await;
            };
            self.fetch(number..number.saturating_add(count)).await?;
        }
        page::decode(self.fetched.get(&number).map(|stored| &stored[..]))
    }

    /// This keeps the fetched pages, since a scan also reads inner pages, far from its leaves.
    async fn read_alone(&mut self, number: u32) -> Result<Page> {
        self.last_alone = number;
        let found = self.ask(number..number.saturating_add(1)).await?;
        page::decode(found.first().map(|(_, stored)| &stored[..]))
    }

    async fn fetch(&mut self, numbers: Range<u32>) -> Result<()> {
        self.fetched = self.ask(numbers.clone()).await?.into_iter().collect();
        self.fetched_range = numbers;
        Ok(())
    }

    async fn ask(&self, numbers: Range<u32>) -> Result<Vec<(u32, Bytes)>> {
        let (reply, answer) = oneshot::channel();
        let sent = self.reads.send(Read { numbers, reply });
        sent.map_err(|_| Error::stopping())?;
        answer.await.map_err(|_| Error::stopping())?
    }

    pub fn write(&mut self, number: u32, page: &[u8]) -> Result<()> {
        self.page_count = self.page_count.max(number);
        self.set(number, Some(page::encode(page)))
    }

    pub fn truncate(&mut self, page_count: u32) -> Result<()> {
        for before in page_count..self.page_count {
            self.set(before + 1, None)?;
        }
        self.page_count = self.page_count.min(page_count);
        Ok(())
    }

    fn set(&mut self, number: u32, stored: Option<Bytes>) -> Result<()> {
        let size =
            |stored: &Option<Bytes>| PAGE_OVERHEAD_BYTES + stored.as_ref().map_or(0, Bytes::len);
        self.written_bytes += size(&stored);
        if let Some(replaced) = self.written.insert(number, stored) {
            self.written_bytes -= size(&replaced);
        }
        let limits = &self.grants.limits;
        limits.check(
            Limit::TurnWrites,
            self.written_bytes,
            "what the turn writes",
        )
    }

    /// Ends a transaction that SQLite has committed, and returns what must be stored.
    pub async fn take_writes(&mut self) -> Result<PageWrites> {
        for number in self.newly_free().await? {
            self.written.insert(number, None);
        }
        self.written_bytes = 0;
        self.fetched = HashMap::new();
        self.fetched_range = 0..0;
        Ok(std::mem::take(&mut self.written))
    }

    /// The pages on the free list that are stored, or that the transaction has written. The
    /// list's own pages are wiped on the way.
    async fn newly_free(&mut self) -> Result<Vec<u32>> {
        // The header counts the free pages, so it is written whenever one is freed.
        if !self.written.contains_key(&1) {
            return Ok(Vec::new());
        }
        let max_pages = self.grants.limits.get(Limit::TurnWrites) / RELEASED_PAGE_BYTES;
        let mut free = BTreeSet::new();
        let mut trunks = BTreeSet::new();
        let mut trunk = free_list::first_trunk(&self.read(1).await?);
        while self.written.contains_key(&trunk)
            && free.len() as u64 <= max_pages
            && trunks.insert(trunk)
        {
            let mut page = self.read(trunk).await?;
            free_list::wipe_unused(&mut page);
            self.write(trunk, &page)?;
            free.extend(free_list::leaves(&page));
            trunk = free_list::next_trunk(&page);
        }
        if free.is_empty() {
            return Ok(Vec::new());
        }
        let free_before = match free_list::first_trunk(&self.stored(1).await?) {
            0 => BTreeSet::new(),
            trunk => free_list::leaves(&self.stored(trunk).await?),
        };
        free.retain(|number| self.written.contains_key(number) || !free_before.contains(number));
        Ok(free.into_iter().collect())
    }
}
