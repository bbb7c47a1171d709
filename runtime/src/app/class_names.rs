//! Keeping actors reachable when their class is renamed or left out.
//!
//! A rename moves no row. A class is stored under the first name that it had, its *stored name*.
//! All that refers to an actor holds that name: cell ids, runs, followers and settings. Each name
//! that the class has had maps to the stored name, so runs on earlier versions, old clients and
//! rollbacks all reach the same actors.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Deployment;
use crate::cell::{Cells, Turn, View};
use crate::manifest::{FILE_NAME, Manifest};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::{Error, ErrorKind, Result};

/// Each name that a class of one app has had in any version, with its stored name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ClassNames(BTreeMap<String, String>);

impl ClassNames {
    pub async fn read(view: &View) -> Result<Self> {
        Ok(view.json(Table::ClassNames, b"").await?.unwrap_or_default())
    }

    pub fn write(&self, turn: &mut Turn) {
        turn.put_json(Table::ClassNames, b"", self);
    }

    /// A name that no class has had is its own stored name.
    pub fn stored<'a>(&'a self, name: &'a str) -> &'a str {
        self.0.get(name).map_or(name, String::as_str)
    }

    /// Every name that is known, with its stored name.
    pub fn iter(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    /// The other names that the same class has had.
    pub fn others<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a String> {
        let stored = self.stored(name);
        self.0
            .iter()
            .filter(move |(other, its_stored)| *its_stored == stored && *other != name)
            .map(|(other, _)| other)
    }

    /// Adds the names of a version's classes.
    pub fn add_classes_of(&mut self, deployment: &Deployment) {
        for (name, class) in &deployment.classes {
            self.0
                .entry(name.clone())
                .or_insert_with(|| class.stored_name.clone());
        }
    }

    /// Applies each `renamed_from` that has yet to take effect. `with_actors` holds the stored
    /// names of the classes that have actors.
    ///
    /// An entry that names no class of this server is skipped, so that the same manifest also
    /// deploys to a new server.
    pub fn apply_renames(
        &mut self,
        manifest: &Manifest,
        with_actors: &BTreeSet<String>,
        previous: Option<&Deployment>,
    ) -> Result<()> {
        for (new_name, table) in &manifest.actors {
            for old_name in &table.renamed_from {
                manifest.check(old_name, |old_name| {
                    self.rename(old_name, new_name.get_ref(), with_actors, previous)
                })?;
            }
        }
        Ok(())
    }

    fn rename(
        &mut self,
        old_name: &str,
        new_name: &str,
        with_actors: &BTreeSet<String>,
        previous: Option<&Deployment>,
    ) -> Result<()> {
        let old_stored = self.stored(old_name).to_owned();
        let new_stored = self.stored(new_name).to_owned();
        let old_has_actors = with_actors.contains(&old_stored);
        let old_is_known = old_has_actors || self.0.contains_key(old_name);
        if old_stored == new_stored || !old_is_known {
            return Ok(());
        }
        if with_actors.contains(&new_stored) {
            if !old_has_actors {
                return Ok(());
            }
            return Err(ErrorKind::InvalidManifest.error(format!(
                "`{old_name}` and `{new_name}` both have actors, \
                 and two classes cannot be merged; \
                 choose another name, or delete the actors of one"
            )));
        }
        // Runs, settings and grants can refer to a class that has no actors.
        if previous.is_some_and(|previous| previous.class(new_name).is_ok()) {
            return Err(ErrorKind::InvalidManifest.error(format!(
                "the current version serves `{new_name}` as a class of its own, \
                 so `{old_name}` cannot take that name; choose another, \
                 or first deploy a version without `{new_name}` and clear its settings and grants"
            )));
        }
        for stored in self.0.values_mut().filter(|stored| **stored == new_stored) {
            stored.clone_from(&old_stored);
        }
        self.0.insert(old_name.into(), old_stored.clone());
        self.0.insert(new_name.into(), old_stored);
        Ok(())
    }
}

/// Applies `rename` to the class in `CLASS` or `CLASS/MEMBER`.
pub fn with_class(path: &str, rename: impl Fn(&str) -> String) -> String {
    match path.split_once('/') {
        Some((class, member)) => format!("{}/{member}", rename(class)),
        None => rename(path),
    }
}

/// The stored names of an app's classes that have actors. An actor counts even if it has only an
/// active run or a followed topic.
///
/// It reads one row of each index for each class.
pub async fn classes_with_actors(cells: &Cells, app: &str) -> Result<BTreeSet<String>> {
    // In each of these keys the class comes right after the prefix. `busy` is the list of active
    // runs by actor.
    let lists = [
        (Index::Actors, keys::names(&[app])),
        (Index::Runs, keys::names(&[app, "busy"])),
        (Index::Follows, keys::names(&[app])),
    ];
    let mut classes = BTreeSet::new();
    for (index, prefix) in lists {
        let mut rest = Scan::prefix(&prefix).limit(1);
        while let Some((key, _)) = cells.index(index, rest.clone()).await?.pop() {
            let class = key[prefix.len()..]
                .split(|byte| *byte == 0)
                .next()
                .unwrap_or_default();
            // In a key the class is followed by a zero, so this is past all of its actors.
            rest = rest.starting_at(&[&prefix[..], class, &[1]].concat());
            classes.insert(String::from_utf8_lossy(class).into_owned());
        }
    }
    Ok(classes)
}

/// A class whose actors `next` would make unreachable, though the class is not among `removed`.
///
/// `previous` is the version that is being served, if it could be loaded. A class that `previous`
/// lacks is unreachable already, and does not count.
pub fn first_lost_class<'a>(
    with_actors: &'a BTreeSet<String>,
    previous: Option<&'a Deployment>,
    next: &Deployment,
    removed: &[String],
) -> Option<&'a str> {
    let is_declared = |class: &str| removed.iter().any(|name| next.stored_class(name) == class);
    let was_reachable = |class: &str| previous.is_none_or(|previous| previous.class(class).is_ok());
    let lost = with_actors
        .iter()
        .find(|class| next.class(class).is_err() && was_reachable(class) && !is_declared(class))?;
    Some(previous.map_or(lost.as_str(), |previous| previous.shown_class(lost)))
}

pub fn lost_in_deployment(class: &str) -> Error {
    ErrorKind::Conflict.error(format!(
        "the class `{class}` has actors, and this version lacks it\n  \
         if it was renamed, add to {FILE_NAME}:\n    \
         [actors.NEW-NAME]\n    renamed_from = [\"{class}\"]\n  \
         to stop serving its actors, add at the top of {FILE_NAME}:\n    \
         removed_classes = [\"{class}\"]"
    ))
}

pub fn lost_in_rollback(class: &str, app: &str, version: u64) -> Error {
    ErrorKind::Conflict.error(format!(
        "the class `{class}` has actors, and version {version} lacks it; \
         to stop serving them, run `torpor rollback {app} {version} --remove-class {class}`"
    ))
}
