//! An actor's fields: loaded once for each instance, and saved by each turn that changes them.

use std::any::Any;
use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::storage;
use crate::{Error, Result, json};

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an actor, since its fields cannot be stored",
    note = "add #[derive(Default, Serialize, Deserialize)] to it"
)]
pub trait Fields: Sized + 'static {
    fn fresh() -> Self;
    fn to_json(&self) -> Result<String>;
    fn from_json(json: &[u8]) -> Result<Self, String>;
}

#[diagnostic::do_not_recommend]
impl<T: Default + Serialize + DeserializeOwned + 'static> Fields for T {
    fn fresh() -> Self {
        Self::default()
    }

    fn to_json(&self) -> Result<String> {
        json::encode(self)
    }

    fn from_json(json: &[u8]) -> Result<Self, String> {
        json::parse(json)
    }
}

#[doc(hidden)]
pub fn check_fields(_: &impl Fields) {}

struct Loaded<A> {
    actor: A,
    /// The fields as they would be stored, when the last turn ended.
    json: String,
}

thread_local! {
    /// Empty during a turn, and after one that failed.
    static LOADED: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// Runs `method` on the actor, saves what it changed, and returns its result as JSON.
pub fn turn<A: Fields, R: Serialize>(mutates: bool, method: impl FnOnce(&mut A) -> Result<R>) -> Result<String> {
    let mut loaded = match LOADED.take().and_then(|loaded| loaded.downcast().ok()) {
        Some(loaded) => loaded,
        None => Box::new(load::<A>()?),
    };
    let result = json::encode(&method(&mut loaded.actor)?)?;
    if mutates {
        save(&mut loaded)?;
    }
    LOADED.set(Some(loaded));
    Ok(result)
}

fn load<A: Fields>() -> Result<Loaded<A>> {
    let Some(stored) = storage::load_fields()? else {
        // Saved by the first turn that may write, so that a default such as a random id stays.
        return Ok(Loaded { actor: A::fresh(), json: String::new() });
    };
    let actor = A::from_json(&stored).or_else(|_| with_defaults(&stored)).map_err(|fault| {
        let remedy = "roll back, or make the type read the old form, as with #[serde(alias)] or #[serde(default)]";
        Error::new("invalid_fields", format_args!("the stored fields do not fit the actor's type ({fault}); {remedy}"))
    })?;
    Ok(Loaded { actor, json: String::from_utf8(stored).unwrap_or_default() })
}

/// Gives the fields that were added since the actor was stored their default values.
fn with_defaults<A: Fields>(stored: &[u8]) -> Result<A, String> {
    type Members = std::collections::BTreeMap<String, Box<serde_json::value::RawValue>>;
    let defaults = A::fresh().to_json().map_err(|error| error.to_string())?;
    let (Ok(defaults), Ok(mut members)) = (
        json::parse::<Members>(defaults.as_bytes()),
        json::parse::<Option<Members>>(stored).map(Option::unwrap_or_default),
    ) else {
        return A::from_json(stored);
    };
    // One at a time, and only those that serde asks for: another may be present under an alias.
    loop {
        let fault = match A::from_json(json::encode(&members).map_err(|error| error.to_string())?.as_bytes()) {
            Ok(actor) => return Ok(actor),
            Err(fault) => fault,
        };
        let is_missing =
            |name: &&String| !members.contains_key(*name) && fault.starts_with(&format!("missing field `{name}`"));
        let Some(name) = defaults.keys().find(is_missing) else { return Err(fault) };
        members.insert(name.clone(), defaults[name].clone());
    }
}

fn save<A: Fields>(loaded: &mut Loaded<A>) -> Result<()> {
    let json = loaded.actor.to_json()?;
    if json == loaded.json {
        return Ok(());
    }
    // JSON writes NaN and the infinities as null, which would leave an actor that cannot wake.
    if json.contains("null") {
        A::from_json(json.as_bytes()).map_err(|fault| {
            let message = format!("the fields could not be read back ({fault}); JSON has no NaN or infinity");
            Error::new("invalid_fields", message).permanent()
        })?;
    }
    storage::save_fields(json.as_bytes())?;
    loaded.json = json;
    Ok(())
}
