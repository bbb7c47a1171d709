//! Refusing a version whose reducer has changed while its projection's version has not.
//!
//! The rows that the earlier reducer made would count as ready, and be wrong. Code cannot be
//! compared, since any edit changes a component and a reducer can call any part of it. So the two
//! reducers are compared by their results on stored facts.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;

use super::{Apps, Class, Deployment};
use crate::cell::{CellId, Turn};
use crate::manifest::FILE_NAME;
use crate::store::keys::{self, Table};
use crate::{Error, ErrorKind, Result};

/// How much of a component's SHA-256 names it in `same_meaning`.
const DIGEST_DIGITS: usize = 12;

/// Runs two versions of a class's reducer on the facts that its actors have stored.
pub trait ReducerComparison: Send + Sync {
    /// The first fact that the two fold differently, if there is one among those that are tried.
    fn first_difference<'a>(
        &'a self,
        app: &'a str,
        projection: &'a str,
        earlier: &'a Arc<Class>,
        later: &'a Arc<Class>,
    ) -> BoxFuture<'a, Result<Option<Difference>>>;
}

/// A fact that two reducers fold differently. The fact's data is left out, since the principal
/// that deploys may not be allowed to read it.
pub struct Difference {
    pub actor: CellId,
    pub seq: u64,
}

fn key(class: &Class, projection: &str, projection_version: u32) -> Vec<u8> {
    let prefix = keys::names(&[&class.stored_name, projection]);
    keys::numbered(&prefix, projection_version.into())
}

/// Records, for each projection of `replaced`, that `replaced` is the last version of the app to
/// have had that version of the projection.
pub fn note_replaced(turn: &mut Turn, replaced: &Deployment) {
    for class in replaced.classes.values() {
        for (projection, info) in &class.info.projections {
            turn.put_json(
                Table::Reducers,
                &key(class, projection, info.version),
                &replaced.version,
            );
        }
    }
}

fn short_digest(class: &Class) -> &str {
    &class.component.digest[..DIGEST_DIGITS]
}

fn declares_same_meaning(class: &Class, projection: &str, other: &Class) -> bool {
    class
        .same_meaning
        .get(projection)
        .is_some_and(|digest| digest == short_digest(other))
}

impl Apps {
    /// Compares each reducer of `next` with the one that made the stored rows. The caller must hold
    /// the app's lock.
    pub(super) async fn check_reducers(&self, next: &Deployment) -> Result<()> {
        for class in next.classes.values() {
            for projection in class.info.projections.keys() {
                let Some(earlier) = self.last_to_have(&next.app, class, projection).await? else {
                    continue;
                };
                if earlier.component.digest == class.component.digest
                    || declares_same_meaning(class, projection, &earlier)
                    || declares_same_meaning(&earlier, projection, class)
                {
                    continue;
                }
                let comparison = self.reducers.get().and_then(Weak::upgrade);
                let comparison = comparison.ok_or_else(Error::stopping)?;
                let _slot = self.loader.slot().await?;
                if let Some(difference) = comparison
                    .first_difference(&next.app, projection, &earlier, class)
                    .await?
                {
                    return Err(changed(class, projection, &earlier, &difference));
                }
            }
        }
        Ok(())
    }

    /// The class as it last was with this version of the projection. That reducer made the rows
    /// that would count as ready.
    async fn last_to_have(
        &self,
        app: &str,
        class: &Class,
        projection: &str,
    ) -> Result<Option<Arc<Class>>> {
        let declared = &class.info.projections[projection];
        let find_in = |deployment: &Deployment| {
            let found = deployment.class(&class.stored_name).ok()?;
            (found.info.projections.get(projection) == Some(declared)).then(|| found.clone())
        };
        if let Some(current) = self.current(app).ok().and_then(|current| find_in(&current)) {
            return Ok(Some(current));
        }
        let view = self.view(app).await?;
        let last_version: Option<u64> = view
            .json(Table::Reducers, &key(class, projection, declared.version))
            .await?;
        let Some(version) = last_version else {
            return Ok(None);
        };
        match self.version_under_lock(app, version).await {
            Ok(earlier) => Ok(find_in(&earlier)),
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            // Retention has removed it, or it no longer loads.
            Err(_) => Ok(None),
        }
    }
}

fn changed(class: &Class, projection: &str, earlier: &Class, difference: &Difference) -> Error {
    let name = &class.name;
    ErrorKind::Conflict.error(format!(
        "the projection `{projection}` of `{name}` has changed, but not its version: \
         it folds fact {seq} of {name}/{actor} \
         otherwise than version {version} of the app does\n  \
         raise the projection's version, and rebuild it after the deployment\n  \
         or, if the stored rows are still right, add to {FILE_NAME}:\n    \
         [actors.{name}]\n    same_meaning = {{ {projection} = \"{digest}\" }}",
        seq = difference.seq,
        actor = difference.actor.name(),
        version = earlier.version,
        digest = short_digest(earlier),
    ))
}
