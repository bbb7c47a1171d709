//! The actor's append-only facts, and the projections that are folded from them.

use std::time::SystemTime;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::ledger;
use crate::time::from_unix_ms;
use crate::{Error, Result, json, unknown};

/// The payload of one kind of fact. `#[fact("order.placed")]` implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a fact",
    note = "mark it with #[fact(\"its.kind\")]"
)]
pub trait FactKind: Serialize + DeserializeOwned + JsonSchema {
    /// The name of the kind. If the meaning of a fact changes, use a new kind.
    const KIND: &'static str;
}

/// State that is folded from facts, a row for each identity. `Default` is a row's initial state.
///
/// List it in `#[actor(projections(..))]`. Its functions run in an instance that can reach nothing.
pub trait Projection: Default + Serialize + DeserializeOwned {
    /// Its name, in kebab-case.
    const KIND: &'static str;
    /// Raise it when the functions change. Each actor's rows must then be rebuilt.
    const VERSION: u32;
    /// The kinds of facts that it reads.
    const READS: &'static [&'static str];

    /// The identity of the row that a fact affects, or `None` to skip the fact.
    fn identity(fact: &Fact) -> Result<Option<String>>;

    /// Folds a fact into its row.
    fn reduce(&mut self, fact: &Fact) -> Result<()>;
}

/// An entry of the ledger.
#[derive(Clone, Debug)]
pub struct Fact(pub(crate) ledger::Fact);

impl Fact {
    /// Its sequence number in the ledger, from 1.
    pub fn seq(&self) -> u64 {
        self.0.seq
    }

    /// Its kind.
    pub fn kind(&self) -> &str {
        &self.0.kind
    }

    /// When it was appended.
    pub fn at(&self) -> SystemTime {
        from_unix_ms(self.0.at_ms)
    }

    /// Its payload.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        let payload = self.0.payload.as_bytes();
        json::decode(payload, format_args!("fact {}", self.seq())).map_err(Error::permanent)
    }

    /// Its payload, if it is of the kind `F`.
    pub fn of<F: FactKind>(&self) -> Result<Option<F>> {
        if self.kind() != F::KIND {
            return Ok(None);
        }
        self.payload().map(Some)
    }
}

/// Which facts to read: `Facts::of::<Placed>().from(10).limit(5)`.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Facts {
    kind: Option<String>,
    from: Option<u64>,
    before: Option<u64>,
    reverse: bool,
    limit: Option<u32>,
}

impl Facts {
    /// Every fact.
    pub fn all() -> Self {
        Self::default()
    }

    /// Those of the kind `F`.
    pub fn of<F: FactKind>() -> Self {
        Self::kind(F::KIND)
    }

    /// Those of one kind.
    pub fn kind(kind: &str) -> Self {
        Self {
            kind: Some(kind.into()),
            ..Self::all()
        }
    }

    /// Only number `seq` and later ones.
    pub fn from(self, seq: u64) -> Self {
        Self {
            from: Some(seq),
            ..self
        }
    }

    /// Only those before number `seq`.
    pub fn before(self, seq: u64) -> Self {
        Self {
            before: Some(seq),
            ..self
        }
    }

    /// The newest first.
    pub fn reverse(self) -> Self {
        Self {
            reverse: true,
            ..self
        }
    }

    /// At most `limit`.
    pub fn limit(self, limit: u32) -> Self {
        Self {
            limit: Some(limit),
            ..self
        }
    }
}

/// The actor's history. Appends are part of the turn, and reads show them at once.
pub struct Ledger(pub(crate) ());

impl Ledger {
    /// Appends a fact, and returns its number.
    pub fn append<F: FactKind>(&self, fact: &F) -> Result<u64> {
        self.append_kind(F::KIND, fact)
    }

    /// Appends a fact of a kind that has no type.
    pub fn append_kind(&self, kind: &str, payload: impl Serialize) -> Result<u64> {
        Ok(ledger::append(kind, &json::encode(&payload)?)?)
    }

    /// Reads facts.
    pub fn read(&self, facts: Facts) -> Result<Vec<Fact>> {
        let found = ledger::read(&json::encode(&facts)?)?;
        Ok(found.into_iter().map(Fact).collect())
    }

    /// The last fact of the kind `F`.
    pub fn last<F: FactKind>(&self) -> Result<Option<F>> {
        let last = self.read(Facts::of::<F>().reverse().limit(1))?.pop();
        last.map(|fact| fact.payload()).transpose()
    }

    /// One row of a projection. Fails with `needs_rebuild` unless the projection is ready.
    pub fn row<P: Projection>(&self, identity: &str) -> Result<Option<P>> {
        ledger::get_row(P::KIND, identity)?
            .map(|state| row_state(&state))
            .transpose()
    }

    /// Up to `limit` rows with their identities, ordered by identity and starting after `after`.
    pub fn rows<P: Projection>(&self, after: Option<&str>, limit: u32) -> Result<Vec<(String, P)>> {
        let rows = ledger::list_rows(P::KIND, after, limit)?;
        rows.into_iter()
            .map(|row| Ok((row.identity, row_state(&row.state)?)))
            .collect()
    }
}

fn row_state<P: Projection>(state: &str) -> Result<P> {
    json::decode(
        state.as_bytes(),
        format_args!("a row of `{}`, whose version may need raising,", P::KIND),
    )
}

/// Reads a row that is about to be reduced, and fails if it has a member that `P` lacks. This code
/// could neither keep such a member up to date nor drop it, so the rows must be rebuilt.
fn row_to_change<P: Projection>(state: &str) -> Result<P> {
    let Ok((row, ignored)) = unknown::read::<P>(state.as_bytes()) else {
        return row_state(state);
    };
    if ignored.is_empty() {
        return Ok(row);
    }
    // A type may write a member that it does not read. If so, it ignores the same members in its
    // own JSON.
    let read_back = unknown::read::<P>(json::encode(&row)?.as_bytes());
    if read_back.is_ok_and(|(_, ignored_again)| ignored_again == ignored) {
        return Ok(row);
    }
    let message = format!(
        "a row of `{}` has the member `{}`, which its type lacks; raise the projection's version",
        P::KIND,
        ignored.first()
    );
    Err(Error::new("invalid_json", message))
}

/// A [`Projection`] with its type erased, as the registry holds it.
#[doc(hidden)]
pub struct Reducer {
    pub(crate) kind: &'static str,
    pub(crate) version: u32,
    pub(crate) reads: &'static [&'static str],
    pub(crate) identify: fn(&Fact) -> Result<Option<String>>,
    pub(crate) reduce: fn(Option<&str>, &Fact) -> Result<String>,
}

impl Reducer {
    pub const fn of<P: Projection>() -> Self {
        let reduce = |state: Option<&str>, fact: &Fact| {
            let mut row = match state {
                Some(state) => row_to_change::<P>(state)?,
                None => P::default(),
            };
            row.reduce(fact)?;
            json::encode_faithfully(&row)
        };
        Self {
            kind: P::KIND,
            version: P::VERSION,
            reads: P::READS,
            identify: P::identity,
            reduce,
        }
    }
}
