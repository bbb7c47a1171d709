//! Writing the rows of a restore or a copy, one page in each turn.
//!
//! The job is a row of the actor that is being written. That actor gives no other turn while it has
//! one, so no caller sees it half done, and a crash only interrupts it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::copy::{self, Source};
use super::policy_of;
use crate::Result;
use crate::actor::Actors;
use crate::cell::{HISTORY_TABLES, PastRow, Rewind, Turn, View};
use crate::store::keys::Table;
use crate::store::record::{self, Record};

#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    /// The actor whose past is read, if that is not the one being written.
    pub source: Option<Source>,
    pub rewind: Rewind,
    /// The generations that have yet to be copied, each with the number of its table.
    generations: Vec<(u8, u32)>,
    stage: Stage,
    /// The last key that has been read in this generation, or of the saved values.
    cursor: Option<Bytes>,
}

impl Record for Job {}

/// Stored by position: add variants at the end.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    Copying,
    Undoing,
    Done,
}

/// What one turn of a job writes.
#[derive(Default)]
struct Step {
    clear: Vec<Table>,
    rows: Vec<PastRow>,
}

impl Job {
    /// Begins to rewind the turn's own actor.
    pub async fn begin_in_place(turn: &mut Turn, rewind: Rewind) -> Result<()> {
        let mut job = Self::new(None, rewind);
        for table in HISTORY_TABLES {
            if job.rewind.base(table).is_some() {
                turn.clear(table).await?;
                job.copy_base(table);
            }
        }
        if job.generations.is_empty() {
            job.stage = Stage::Undoing;
        }
        job.save(turn);
        Ok(())
    }

    /// A job that fills an empty actor from the past of the actor in `view`.
    pub fn copying(view: &View, source: Source, rewind: Rewind) -> Self {
        let mut job = Self::new(Some(source), rewind);
        for table in HISTORY_TABLES {
            if job.rewind.base(table).is_some() {
                job.copy_base(table);
            } else {
                job.generations.push((table as u8, view.generation(table)));
            }
        }
        job
    }

    fn new(source: Option<Source>, rewind: Rewind) -> Self {
        Self {
            source,
            rewind,
            generations: Vec::new(),
            stage: Stage::Copying,
            cursor: None,
        }
    }

    pub fn save(&self, turn: &mut Turn) {
        turn.put_record(Table::Restore, b"", self);
    }

    fn copy_base(&mut self, table: Table) {
        if let Some(generation) = self.rewind.base(table).and_then(|base| base.generation) {
            self.generations.push((table as u8, generation));
        }
    }

    /// Reads what the next turn writes from `past`, and moves the job past that.
    async fn next_step(&mut self, past: &View) -> Result<Step> {
        let cursor = self.cursor.as_ref();
        let page = match (self.stage, self.generations.last()) {
            (Stage::Copying, None) => return self.end_copying(past).await,
            (Stage::Copying, Some(&(number, generation))) => {
                let table = HISTORY_TABLES
                    .into_iter()
                    .find(|table| *table as u8 == number);
                let table = table.ok_or_else(|| record::damaged("a restore names no table"))?;
                past.generation_page(table, generation, cursor).await?
            }
            _ => past.undo_page(&self.rewind, cursor).await?,
        };
        self.cursor = page.next;
        if self.cursor.is_none() && self.generations.pop().is_none() {
            self.stage = Stage::Done;
        }
        Ok(Step {
            clear: Vec::new(),
            rows: page.rows,
        })
    }

    /// The source of a copy goes on working, and saves the old value of whatever it overwrites. So
    /// a plan that is made after the rows were read also undoes those writes. But a table that has
    /// gained a base meanwhile has stopped saving values, and is copied again from that base.
    async fn end_copying(&mut self, past: &View) -> Result<Step> {
        let mut step = Step::default();
        if self.source.is_some() {
            let rewind = past.plan_rewind(self.rewind.checkpoint).await?;
            let earlier = std::mem::replace(&mut self.rewind, rewind);
            for table in HISTORY_TABLES {
                if self.rewind.base(table) != earlier.base(table) {
                    step.clear.push(table);
                    self.copy_base(table);
                }
            }
        }
        if step.clear.is_empty() {
            self.stage = Stage::Undoing;
        }
        Ok(step)
    }
}

/// Does one turn's worth of the actor's job.
pub async fn advance(actors: &Actors, turn: &mut Turn) -> Result<()> {
    let job = turn.record::<Job>(Table::Restore, b"").await?;
    let mut job = job.ok_or_else(|| record::damaged("a restore is missing"))?;
    if job.stage == Stage::Done {
        turn.delete(Table::Restore, b"");
        if let Some(source) = &job.source {
            copy::finish(turn, source).await?;
        }
        let policy = policy_of(&actors.apps, turn.id());
        return turn.end_restore(policy).await;
    }
    let step = match job.source.clone() {
        None => job.next_step(turn).await?,
        Some(source) => {
            let past = actors.cells.view(&source.actor).await?;
            let step = job.next_step(&past).await?;
            // Checked after the read, which is then known to have missed nothing.
            if !past.has_mark(source.mark).await? {
                return copy::abandon(turn).await;
            }
            step
        }
    };
    for table in step.clear {
        turn.clear(table).await?;
    }
    for PastRow { table, key, value } in step.rows {
        match value {
            Some(value) => turn.put(table, &key, value),
            None => turn.delete(table, &key),
        }
    }
    job.save(turn);
    Ok(())
}
