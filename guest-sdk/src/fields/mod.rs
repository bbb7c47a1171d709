//! An actor's fields: loaded once for each instance, and saved by each turn that changes them.

mod migration;

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::migration::{Migration, StoredFields};
use crate::bindings::storage;
use crate::unknown::{self, Ignored, Tree};
use crate::{Error, Result, json, nulls};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an actor, since its fields cannot be stored",
    note = "add #[derive(Default, Serialize, Deserialize)] to it"
)]
pub trait Fields: Sized + 'static {
    fn fresh() -> Self;
    fn to_json(&self) -> Result<String>;
    fn from_json(json: &str) -> Result<(Self, Ignored), String>;
    /// Fails unless reading `json`, which was written for `self`, gives the same value back.
    fn check_read_back(&self, json: &str) -> Result<(), String>;
    fn has_hidden_option(&self) -> bool;
}

#[diagnostic::do_not_recommend]
impl<T: Default + Serialize + DeserializeOwned + 'static> Fields for T {
    fn fresh() -> Self {
        Self::default()
    }

    fn to_json(&self) -> Result<String> {
        json::encode(self)
    }

    fn from_json(json: &str) -> Result<(Self, Ignored), String> {
        unknown::read(json.as_bytes())
    }

    fn check_read_back(&self, json: &str) -> Result<(), String> {
        let (read_back, _) = Self::from_json(json)?;
        nulls::check_options(self, &read_back, json)
    }

    fn has_hidden_option(&self) -> bool {
        nulls::count_hidden_options(self) > 0
    }
}

#[doc(hidden)]
pub fn check_fields(_: &impl Fields) {}

/// Tells at compile time whether `A` may have interior mutability. `Sharing::<A>::HAS_CELLS`
/// resolves to the inherent constant if `A` is `Sync`, and to that of `NotSync` otherwise.
pub struct Sharing<A>(PhantomData<A>);

#[doc(hidden)]
impl<A: Sync> Sharing<A> {
    pub const HAS_CELLS: bool = false;
}

/// A type with a `Cell` or a `RefCell` can change through `&self`.
#[doc(hidden)]
pub trait NotSync {
    const HAS_CELLS: bool = true;
}

impl<A> NotSync for Sharing<A> {}

struct Loaded<A> {
    actor: A,
    /// The JSON that the actor's type wrote when the fields were last loaded or saved. It is `None`
    /// if the actor has values that are not stored yet.
    saved: Option<String>,
    /// The stored fields, if they have members that the type does not know.
    with_unknown: Option<Tree>,
}

thread_local! {
    /// This instance's `Loaded` actor. It is empty during a turn, and after a turn that failed.
    static LOADED: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// Runs `method` on the actor, saves what it changed, and returns its result as JSON.
pub fn turn<A: Fields, R: Serialize>(
    mutates: bool,
    migrations: &[Migration],
    method: impl FnOnce(&mut A) -> Result<R>,
) -> Result<String> {
    crate::storage::forget_reads();
    let mut loaded = match LOADED.take().and_then(|loaded| loaded.downcast().ok()) {
        Some(loaded) => loaded,
        None => Box::new(load::<A>(migrations)?),
    };
    let result = json::encode(&method(&mut loaded.actor)?)?;
    // Even a read-only turn saves new defaults, so that a default such as a random id stays the
    // same.
    if mutates || loaded.saved.is_none() {
        save(&mut loaded, migrations.len())?;
    }
    LOADED.set(Some(loaded));
    Ok(result)
}

fn load<A: Fields>(migrations: &[Migration]) -> Result<Loaded<A>> {
    let Some(stored) = storage::load_fields()? else {
        return Ok(Loaded {
            actor: A::fresh(),
            saved: None,
            with_unknown: None,
        });
    };
    let mismatch = |reason: String| {
        let remedy = "roll back, or add a migration that converts them";
        let message = format!("the stored fields do not fit the actor's type ({reason}); {remedy}");
        Error::new("invalid_fields", message)
    };
    let stored = String::from_utf8(stored).map_err(|error| mismatch(error.to_string()))?;
    let (applied, stored) = migration::split_count(stored);
    let mut stored = migration::migrate(stored, applied, migrations)?;
    let mut is_saved = applied == migrations.len();
    let (actor, ignored) = match A::from_json(&stored) {
        Ok(read) => read,
        Err(_) => {
            is_saved = false;
            stored = with_defaults::<A>(stored).map_err(mismatch)?;
            A::from_json(&stored).map_err(mismatch)?
        }
    };
    let written = actor.to_json()?;
    let mut with_unknown = None;
    if written != stored {
        let mut stored = Tree::parse(&stored)?;
        let written = Tree::parse(&written)?;
        unknown::mark_ignored(&mut stored, &ignored);
        unknown::mark_unwritten(&mut stored, &written, |json| {
            let (actor, _) = A::from_json(json).ok()?;
            actor.to_json().ok()
        });
        // If the type writes more members than are stored, it has filled in defaults.
        is_saved &= written.count_known() <= stored.count_known();
        with_unknown = Some(stored).filter(Tree::has_unknown);
    }
    Ok(Loaded {
        actor,
        saved: is_saved.then_some(written),
        with_unknown,
    })
}

/// Gives the fields that were added since the actor was stored their default values.
fn with_defaults<A: Fields>(stored: String) -> Result<String, String> {
    type Members = std::collections::BTreeMap<String, Box<serde_json::value::RawValue>>;
    let defaults = A::fresh().to_json().map_err(|error| error.to_string())?;
    let Ok(defaults) = json::parse::<Members>(defaults.as_bytes()) else {
        return Ok(stored);
    };
    let Ok(members) = json::parse::<Option<Members>>(stored.as_bytes()) else {
        return Ok(stored);
    };
    let mut members = members.unwrap_or_default();
    // Add defaults one at a time, and only those that serde reports as missing: another field may
    // be present under an alias.
    loop {
        let json = json::encode(&members).map_err(|error| error.to_string())?;
        let Err(reason) = A::from_json(&json) else {
            return Ok(json);
        };
        let is_missing = |name: &&String| {
            !members.contains_key(*name) && reason.starts_with(&format!("missing field `{name}`"))
        };
        let Some(name) = defaults.keys().find(is_missing) else {
            return Err(reason);
        };
        members.insert(name.clone(), defaults[name].clone());
    }
}

fn save<A: Fields>(loaded: &mut Loaded<A>, migration_count: usize) -> Result<()> {
    let refused = |reason: &str| {
        let message = format!("the fields cannot be saved, since {reason}");
        Error::new("invalid_fields", message).permanent()
    };
    let written = loaded
        .actor
        .to_json()
        .map_err(|error| refused(error.message()))?;
    let unreadable = |reason: String| refused(&format!("they would not read back: {reason}"));
    if loaded.saved.as_ref() == Some(&written) {
        // A change from `None` to `Some(None)` does not show in the JSON.
        if written.contains("null") && loaded.actor.has_hidden_option() {
            loaded.actor.check_read_back(&written).map_err(unreadable)?;
        }
        return Ok(());
    }
    let mut json = written.clone();
    if let Some(stored) = &loaded.with_unknown {
        let merged = unknown::keep(stored, Tree::parse(&written)?).map_err(|names| {
            let remedy = "deploy a version that knows them, or drop them in a migration";
            let reason = "this change could lose stored members that the code does not know";
            refused(&format!("{reason}: {names}; {remedy}"))
        })?;
        json = merged.to_string();
        loaded.with_unknown = Some(merged).filter(Tree::has_unknown);
    }
    loaded.actor.check_read_back(&json).map_err(unreadable)?;
    let json = migration::join_count(migration_count, json).map_err(|reason| refused(&reason))?;
    storage::save_fields(json.as_bytes())?;
    loaded.saved = Some(written);
    Ok(())
}
