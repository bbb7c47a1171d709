//! What the governor's own tables hold about an erased actor or run.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::eraser::Eraser;
use super::inventory::Item;
use crate::cell::CellId;
use crate::govern::admission::{self, counters::GovernorCounters};
use crate::govern::retention::check_running;
use crate::govern::{Dimension, Settings};
use crate::metering::Usage;
use crate::run::LeasedCall;
use crate::store::keys::{self, Index, Table};
use crate::store::{Row, Scan, record};
use crate::telemetry::{ERASED_ACTOR, Incident, incident};
use crate::{Result, access, audit};

const PAGE_ROWS: usize = 500;
const PAGE_BYTES: usize = 4 << 20;
/// A dimension and a day, which come before the name in a key of [`Table::Costs`].
const COST_PREFIX_BYTES: usize = 9;

/// The members that say whom an evaluation or an event is about.
#[derive(Deserialize)]
struct About {
    run: String,
    #[serde(default)]
    actor: String,
}

impl Eraser<'_> {
    /// The next durable rows of `rest`, which then moves past them. It takes no turn, so a walk
    /// over a long table does not hold up admissions.
    async fn next_page(&self, table: Table, rest: &mut Scan) -> Result<Option<Vec<Row>>> {
        check_running(self.cells)?;
        let view = self.cells.view(&self.governor).await?;
        let page = rest.clone().limit(PAGE_ROWS).max_bytes(PAGE_BYTES);
        let rows = view.scan(table, page).await?;
        let Some((last, _)) = rows.last() else {
            return Ok(None);
        };
        *rest = rest.clone().after(last);
        Ok(Some(rows))
    }

    /// Notes the run of each evaluation about the actor. That finds the starts that were denied,
    /// and the runs that were admitted just before the fence and are in no list yet.
    pub async fn note_evaluated_runs(&mut self, actor: &CellId) -> Result<()> {
        // This waits until the last admission before the fence is durable.
        self.cells.turn(&self.governor).await?.commit().await?;
        let path = actor.to_string();
        let mut rest = Scan::all();
        while let Some(page) = self.next_page(Table::Evaluations, &mut rest).await? {
            let mut runs = Vec::new();
            for (_, value) in page {
                let about: About = record::decode_json(&value)?;
                if about.actor == path && !self.inventory.runs.contains(&about.run) {
                    runs.push(Item::Run(about.run));
                }
            }
            self.note(runs).await?;
        }
        Ok(())
    }

    /// The calls of models that the actor's turns have left open are still charged, but not to it.
    pub async fn anonymise_open_calls(&self, actor: &CellId) -> Result<()> {
        let path = actor.to_string();
        let mut turn = self.cells.turn(&self.governor).await?;
        for (key, value) in turn.scan(Table::OpenCalls, Scan::all()).await? {
            let mut call: LeasedCall = record::decode_json(&value)?;
            if call.principal.strip_prefix("actor:") == Some(path.as_str()) {
                call.principal = ERASED_ACTOR.into();
            }
            if let Some(accounts) = &mut call.accounts {
                accounts.retain(|account| account.name() != path);
            }
            turn.put_json(Table::OpenCalls, &key, &call);
        }
        turn.commit().await
    }

    /// `names` are the erased actors, as `class/name`.
    pub async fn remove_records(&self, names: &BTreeSet<String>) -> Result<()> {
        self.remove_records_of_runs().await?;
        self.remove_events().await?;
        if self.actor().is_none() {
            return Ok(());
        }
        self.remove_incidents(names).await?;
        self.anonymise_costs(names).await?;
        self.remove_grants(names).await?;
        self.remove_settings(names).await?;
        for name in names {
            loop {
                let mut turn = self.cells.turn(&self.governor).await?;
                let has_more = audit::destroy_keys(&mut turn, &[name]).await?;
                turn.commit().await?;
                if !has_more {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Removes the runs' evaluations, admissions and audit keys.
    async fn remove_records_of_runs(&self) -> Result<()> {
        let runs: Vec<&String> = self.inventory.runs.iter().collect();
        for page in runs.chunks(64) {
            check_running(self.cells)?;
            let mut turn = self.cells.turn(&self.governor).await?;
            let mut counters = GovernorCounters::read(&turn).await?;
            for run in page {
                let of_run = Scan::prefix(run.as_bytes());
                for (key, _) in turn.scan(Table::EvaluationsByRun, of_run).await? {
                    let seq = keys::number_of(&key)?;
                    turn.delete(Table::EvaluationsByRun, &key);
                    turn.delete(Table::Evaluations, &keys::numbered(b"", seq));
                }
                admission::end(&mut turn, &mut counters, run).await?;
                if let Some(actor) = self.inventory.stopped.get(*run) {
                    audit::destroy_keys(&mut turn, &[&actor.to_string(), run]).await?;
                }
            }
            counters.save(&mut turn);
            turn.commit().await?;
        }
        Ok(())
    }

    async fn remove_events(&self) -> Result<()> {
        let mut rest = Scan::all();
        while !self.inventory.runs.is_empty()
            && let Some(page) = self.next_page(Table::Events, &mut rest).await?
        {
            let mut erased = Vec::new();
            for (key, value) in page {
                let about: About = record::decode_json(&value)?;
                if self.inventory.runs.contains(&about.run) {
                    erased.push(key);
                }
            }
            if !erased.is_empty() {
                let mut turn = self.cells.turn(&self.governor).await?;
                for key in erased {
                    turn.delete(Table::Events, &key);
                }
                turn.commit().await?;
            }
        }
        Ok(())
    }

    /// Removes the incidents that have no run. The others have gone with their runs.
    async fn remove_incidents(&self, names: &BTreeSet<String>) -> Result<()> {
        let mut rest = Scan::prefix(&incident::prefix(self.app())).limit(PAGE_ROWS);
        loop {
            let mut turn = self.cells.turn(&self.governor).await?;
            let page = turn.scan_index(Index::Incidents, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                return Ok(());
            };
            rest = rest.after(last);
            for (key, value) in &page {
                let incident: Incident = record::decode_json(value)?;
                if incident.run.is_none() && names.contains(&incident.actor) {
                    turn.set_index::<()>(Index::Incidents, key, None);
                }
            }
            turn.commit().await?;
        }
    }

    /// Moves what the actors spent on their own authority to one shared name, so totals stay.
    async fn anonymise_costs(&self, names: &BTreeSet<String>) -> Result<()> {
        let user = self.user();
        let is_erased = |key: &[u8]| {
            let principal = String::from_utf8_lossy(&key[COST_PREFIX_BYTES..]);
            let actor = principal.strip_prefix("actor:");
            actor.is_some_and(|actor| names.contains(actor)) || user.as_deref() == Some(&*principal)
        };
        let mut rest = Scan::prefix(&[Dimension::Principal as u8]);
        while let Some(page) = self.next_page(Table::Costs, &mut rest).await? {
            for (key, _) in page {
                if !is_erased(&key) {
                    continue;
                }
                let shared_key = [&key[..COST_PREFIX_BYTES], ERASED_ACTOR.as_bytes()].concat();
                let mut turn = self.cells.turn(&self.governor).await?;
                let own: Usage = turn.json(Table::Costs, &key).await?.unwrap_or_default();
                let shared: Option<Usage> = turn.json(Table::Costs, &shared_key).await?;
                turn.put_json(
                    Table::Costs,
                    &shared_key,
                    &shared.unwrap_or_default().plus(own),
                );
                turn.delete(Table::Costs, &key);
                turn.commit().await?;
            }
        }
        Ok(())
    }

    async fn remove_grants(&self, names: &BTreeSet<String>) -> Result<()> {
        let mut rest = Scan::all().limit(PAGE_ROWS);
        loop {
            let mut turn = self.cells.turn(&self.governor).await?;
            let page = turn.scan(Table::Tokens, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                return Ok(());
            };
            rest = rest.after(last);
            access::remove_grants(&mut turn, &page, names)?;
            turn.commit().await?;
        }
    }

    async fn remove_settings(&self, names: &BTreeSet<String>) -> Result<()> {
        let mut turn = self.cells.turn(&self.governor).await?;
        let before = Settings::read(&turn).await?;
        let mut after = before.clone();
        for entries in [
            &mut after.kill_switch,
            &mut after.paused,
            &mut after.isolated,
        ] {
            entries.retain(|entry| !names.contains(entry));
        }
        if after != before {
            turn.put_json(Table::Settings, b"", &after);
        }
        turn.commit().await
    }
}
