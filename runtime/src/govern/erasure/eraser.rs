//! The steps that erase an actor or a run, in their order.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::inventory::{Inventory, Item};
use crate::actor::conversations;
use crate::cell::{CellId, Cells, Kind, Request};
use crate::govern::{Governors, actor_names};
use crate::sources::Topics;
use crate::telemetry::{governor, principal_of_user};
use crate::{Result, blobs};

/// How many requests to other cells an erasure has open.
pub const REQUESTS_AT_ONCE: usize = 16;
/// How long, in real time, other work gets to commit its reference to a condemned artifact that it
/// has just stored too.
const ARTIFACT_GRACE: Duration = Duration::from_millis(500);

/// One attempt at the erasure of an actor or a run, whose fence is up.
pub struct Eraser<'a> {
    pub governors: &'a Governors,
    pub cells: &'a Arc<Cells>,
    pub governor: CellId,
    pub target: &'a CellId,
    pub inventory: Inventory,
}

impl<'a> Eraser<'a> {
    pub async fn open(governors: &'a Governors, target: &'a CellId) -> Result<Self> {
        let cells = governors.cells.cells();
        Ok(Self {
            governors,
            cells,
            governor: governor(target.app()),
            target,
            inventory: Inventory::load(cells, target).await?,
        })
    }

    pub fn app(&self) -> &'a str {
        self.target.app()
    }

    /// The target, if it is an actor.
    pub fn actor(&self) -> Option<&'a CellId> {
        Some(self.target).filter(|target| target.kind() == Kind::Actor)
    }

    /// The principal of the end user whose id is the erased actor's name. The actor stands for that
    /// user, so their quotas and their name in the costs go with it.
    pub fn user(&self) -> Option<String> {
        Some(principal_of_user(self.actor()?.name()))
    }

    pub async fn note(&mut self, items: Vec<Item>) -> Result<()> {
        self.inventory.add(self.cells, self.target, items).await
    }

    /// Returns how many runs it has erased.
    pub async fn erase(mut self) -> Result<usize> {
        if let Some(actor) = self.actor() {
            let files = self.cells.ask(self.governors, actor, CloseActor).await?;
            self.note(files.into_iter().map(Item::Artifact).collect())
                .await?;
            self.cells.wipe_cell(actor).await?;
            self.note_evaluated_runs(actor).await?;
        } else {
            self.note(vec![Item::Run(self.target.name().into())])
                .await?;
        }
        self.stop_runs().await?;
        self.remove_runs().await?;
        if let Some(actor) = self.actor() {
            self.unfollow_topics(actor).await?;
            self.anonymise_open_calls(actor).await?;
        }
        let names = self.erased_names().await?;
        self.remove_traces(&names).await?;
        self.remove_artifacts().await?;
        self.remove_records(&names).await?;
        Ok(self.inventory.stopped.len())
    }

    /// The erased actor as `class/name`, under each name of its class.
    ///
    /// Evaluators, and agents that are tools, run under the same name in another class. Such a
    /// namesake is included if the erased runs were all that it had.
    async fn erased_names(&self) -> Result<BTreeSet<String>> {
        let mut names = BTreeSet::new();
        let Some(actor) = self.actor() else {
            return Ok(names);
        };
        let runs = &self.governors.runs;
        let mut classes = BTreeSet::from([actor.class()]);
        for other in self.inventory.stopped.values() {
            if other.name() == actor.name() {
                classes.insert(other.class());
            }
        }
        for class in classes {
            if class != actor.class()
                && actor_names::exists(runs, self.app(), class, actor.name()).await?
            {
                continue;
            }
            names.insert(format!("{class}/{}", actor.name()));
            for other_name in runs.apps.other_names_of(self.app(), class) {
                names.insert(format!("{other_name}/{}", actor.name()));
            }
        }
        Ok(names)
    }

    async fn unfollow_topics(&self, actor: &CellId) -> Result<()> {
        let topics = topics(self.governors);
        topics.complete_index(self.app()).await?;
        loop {
            let followed = topics.followed_by(actor, 1000).await?;
            if followed.is_empty() {
                return Ok(());
            }
            for topic in &followed {
                topics.forget(topic, actor).await?;
            }
        }
    }

    async fn remove_artifacts(&self) -> Result<()> {
        let condemn = |digest: String| async move {
            let holder = self.actor().cloned();
            let is_condemned = blobs::condemn(self.cells, self.app(), &digest, holder).await?;
            Ok::<_, crate::Error>(is_condemned.then_some(digest))
        };
        let results: Vec<Option<String>> = stream::iter(self.inventory.artifacts.clone())
            .map(condemn)
            .buffer_unordered(REQUESTS_AT_ONCE)
            .try_collect()
            .await?;
        let condemned: Vec<String> = results.into_iter().flatten().collect();
        if !condemned.is_empty() {
            tokio::time::sleep(ARTIFACT_GRACE).await;
        }
        let remove = |digest: String| async move {
            blobs::remove_condemned(self.cells, self.app(), &digest).await
        };
        stream::iter(condemned)
            .map(remove)
            .buffer_unordered(REQUESTS_AT_ONCE)
            .try_collect()
            .await
    }
}

pub fn topics(governors: &Governors) -> Topics {
    let runs = &governors.runs;
    Topics {
        cells: runs.cells.clone(),
        apps: runs.apps.clone(),
        runs: runs.clone(),
    }
}

/// Waits for the last turn and the last mail of an actor behind a fence. The reply is the digests
/// of the files that its conversations have, or once had.
#[derive(Clone, Serialize, Deserialize)]
pub struct CloseActor;

impl Request for CloseActor {
    const NAME: &'static str = "actor.close-for-erasure";
    type Service = Governors;
    type Reply = Vec<String>;

    async fn answer(self, governors: &Governors, actor: &CellId) -> Result<Vec<String>> {
        let cells = governors.cells.cells();
        if cells.fences.has(actor) {
            cells.empty_outbox(actor).await?;
        }
        conversations::all_files(&cells.view(actor).await?).await
    }
}
