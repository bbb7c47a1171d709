//! Provenance: where work comes from. It travels with each call, message and start of a run.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

use crate::cell::CellId;
use crate::metering::Budgets;
use crate::store::record::{self, Record};

/// The principal of what the runtime does by itself.
pub const RUNTIME: &str = "torpor";
/// The prefix of the event id when a source is fired by hand.
pub const BY_HAND: &str = "by hand ";
/// The principal of all the visitors of an app's routes who show no token.
pub const ANONYMOUS: &str = "web:anonymous";
/// An end user's principal is this, followed by the user's id. No operator's token has a principal
/// with a colon.
const USER_PREFIX: &str = "user:";
const MAX_STATE_BYTES: usize = 512;

pub fn principal_of_user(id: &str) -> String {
    format!("{USER_PREFIX}{id}")
}

/// The id of the end user that a principal is, if it is one who has shown a token.
pub fn user_of(principal: &str) -> Option<&str> {
    principal.strip_prefix(USER_PREFIX)
}

/// Whether a principal is an end user, with a token or without.
pub fn is_end_user(principal: &str) -> bool {
    principal == ANONYMOUS || user_of(principal).is_some()
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Provenance {
    /// The principal on whose authority the work acts.
    pub principal: String,
    /// What asked for the work: `caller`, `run`, `actor:CLASS/NAME`, or a source such as
    /// `schedule:NAME`.
    pub source: String,
    /// The id of the source's event: a firing, a delivery or a message. For an evaluator it is the
    /// id of the run that it scores.
    #[serde(rename = "occasion")]
    pub event_id: Option<String>,
    /// The principal that emitted a message, where a subscription has replaced `principal` with its
    /// own. For an end user's run that an operator has rerun, it is that operator.
    pub emitter: Option<String>,
    /// The nearest run among its causes.
    pub run: Option<String>,
    /// The span that caused it.
    pub trace: Option<Trace>,
    /// The limits of the runs among its causes.
    #[serde(default, skip_serializing_if = "Budgets::is_empty")]
    pub budgets: Budgets,
}

impl Record for Provenance {}

/// A provenance within a postcard record. It borrows its text to be written, and owns it when read.
#[derive(Serialize, Deserialize)]
struct Stored<Text> {
    principal: Text,
    source: Text,
    event_id: Option<Text>,
    emitter: Option<Text>,
    run: Option<Text>,
    rest: Rest,
}

/// The last field of [`Stored`]. The first two variants are encoded as an `Option<Trace>` is, which
/// is what release 0.1.0 stored there.
#[derive(Serialize, Deserialize)]
enum Rest {
    Nothing,
    Trace(Trace),
    Budgeted(Option<Trace>, #[serde(with = "record::growing")] Budgets),
}

impl Serialize for Provenance {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            return Self::serialize(self, to);
        }
        let trace = self.trace.clone();
        let rest = if self.budgets.is_empty() {
            trace.map_or(Rest::Nothing, Rest::Trace)
        } else {
            Rest::Budgeted(trace, self.budgets.clone())
        };
        let stored = Stored {
            principal: self.principal.as_str(),
            source: self.source.as_str(),
            event_id: self.event_id.as_deref(),
            emitter: self.emitter.as_deref(),
            run: self.run.as_deref(),
            rest,
        };
        stored.serialize(to)
    }
}

impl<'de> Deserialize<'de> for Provenance {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            return Self::deserialize(from);
        }
        let Stored {
            principal,
            source,
            event_id,
            emitter,
            run,
            rest,
        } = Stored::<String>::deserialize(from)?;
        let (trace, budgets) = match rest {
            Rest::Nothing => (None, Budgets::default()),
            Rest::Trace(trace) => (Some(trace), Budgets::default()),
            Rest::Budgeted(trace, budgets) => (trace, budgets),
        };
        Ok(Self {
            principal,
            source,
            event_id,
            emitter,
            run,
            trace,
            budgets,
        })
    }
}

impl Provenance {
    /// The provenance of a turn that `actor` has scheduled for itself, such as an alarm's. It keeps
    /// the budgets that bound the actor then.
    pub fn deferred(actor: &CellId, budgets: Budgets) -> Option<Self> {
        (!budgets.is_empty()).then(|| Self {
            budgets,
            ..Self::through(None, actor, None)
        })
    }

    pub fn caller(principal: &str, trace: Option<Trace>) -> Self {
        Self {
            principal: principal.into(),
            source: "caller".into(),
            trace,
            ..Self::default()
        }
    }

    /// The provenance of work that a source, or an actor that nobody called, starts on its own
    /// authority.
    pub fn own(source: String) -> Self {
        Self {
            principal: source.clone(),
            source,
            ..Self::default()
        }
    }

    /// The id of the end user for whom the work is done.
    pub fn user(&self) -> Option<&str> {
        user_of(&self.principal)
    }

    /// Makes this the provenance of a rerun of work that had the provenance `original`. An end
    /// user's work stays that user's, since its code and its log may depend on who that is.
    pub fn keep_user_of(&mut self, original: &Self) {
        if original.user().is_some() && original.principal != self.principal {
            let operator = std::mem::replace(&mut self.principal, original.principal.clone());
            self.emitter = Some(operator);
        }
    }

    /// The principal that asked for a rerun with this provenance.
    pub fn rerun_by(&self) -> &str {
        match &self.emitter {
            Some(operator) if self.user().is_some() => operator,
            _ => &self.principal,
        }
    }

    /// Whether a principal fired the source by hand, so that the work acts on that principal's
    /// authority.
    pub fn is_fired_by_hand(&self) -> bool {
        self.principal != self.source
            && self
                .event_id
                .as_ref()
                .is_some_and(|event_id| event_id.starts_with(BY_HAND))
    }

    /// The provenance of what `actor` does in a turn that had this cause.
    pub fn through(cause: Option<&Self>, actor: &CellId, trace: Option<Trace>) -> Self {
        let source = format!("actor:{actor}");
        match cause {
            Some(cause) => Self {
                principal: cause.principal.clone(),
                source,
                event_id: cause.event_id.clone(),
                emitter: cause.emitter.clone(),
                run: cause.run.clone(),
                trace,
                budgets: cause.budgets.clone(),
            },
            None => Self {
                trace,
                ..Self::own(source)
            },
        }
    }
}

/// A W3C trace context: one span of a trace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Trace {
    pub trace_id: [u8; 16],
    pub span_id: [u8; 8],
    pub sampled: bool,
    pub state: String,
}

impl Trace {
    /// Reads the headers `traceparent` and `tracestate`. A malformed one is ignored, as the
    /// standard says.
    pub fn parse(parent: &str, state: &str) -> Option<Self> {
        fn digits<const N: usize>(text: Option<&str>) -> Option<[u8; N]> {
            hex::decode(text.filter(|text| !text.contains(char::is_uppercase))?)
                .ok()?
                .try_into()
                .ok()
        }
        let mut parts = parent.trim().split('-');
        let [version] = digits(parts.next())?;
        let trace_id = digits(parts.next())?;
        let span_id = digits(parts.next())?;
        let [flags] = digits(parts.next())?;
        let state = if state.len() <= MAX_STATE_BYTES {
            state.into()
        } else {
            String::new()
        };
        let is_valid = version != 0xff && (version > 0 || parts.next().is_none());
        (is_valid && trace_id != [0; 16] && span_id != [0; 8]).then_some(Self {
            trace_id,
            span_id,
            sampled: flags & 1 == 1,
            state,
        })
    }

    pub fn header(&self) -> String {
        format!(
            "00-{}-{}-{:02x}",
            hex::encode(self.trace_id),
            hex::encode(self.span_id),
            u8::from(self.sampled)
        )
    }

    /// Adds the context to the headers of a request, unless they have one already.
    pub fn pass_on(&self, headers: &mut http::HeaderMap) {
        if headers.contains_key("traceparent") {
            return;
        }
        for (name, value) in [("traceparent", &self.header()), ("tracestate", &self.state)] {
            if let Ok(value) = http::HeaderValue::try_from(value)
                && !value.is_empty()
            {
                headers.insert(name, value);
            }
        }
    }

    /// A span whose ids follow from `name`, so that it is the same after a replay. Without a parent
    /// it begins a trace.
    pub fn named(parent: Option<&Self>, name: &str) -> Self {
        let digest: [u8; 32] = Sha256::digest(name).into();
        let span_id = std::array::from_fn(|at| digest[at]);
        match parent {
            Some(parent) => Self {
                span_id,
                ..parent.clone()
            },
            None => Self {
                trace_id: std::array::from_fn(|at| digest[16 + at]),
                span_id,
                sampled: true,
                state: String::new(),
            },
        }
    }
}

impl From<Trace> for String {
    fn from(trace: Trace) -> Self {
        format!("{} {}", trace.header(), trace.state)
            .trim_end()
            .into()
    }
}

impl TryFrom<String> for Trace {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (parent, state) = text.split_once(' ').unwrap_or((&text, ""));
        Self::parse(parent, state).ok_or("a trace context is malformed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn provenance_without_budgets_is_stored_as_the_first_release_stored_it() {
        let traced = Trace::named(None, "span");
        for trace in [None, Some(traced)] {
            let old = postcard::to_stdvec(&(
                "ann",
                "caller",
                None::<&str>,
                None::<&str>,
                Some("run"),
                &trace,
            ))
            .unwrap();
            let mut read: Provenance = postcard::from_bytes(&old).unwrap();
            assert_eq!(read.principal, "ann");
            assert_eq!(read.run.as_deref(), Some("run"));
            assert_eq!(read.trace, trace);
            assert_eq!(postcard::to_stdvec(&read).unwrap(), old);

            read.budgets.max_recursion_depth = Some(2);
            let again: Provenance =
                postcard::from_bytes(&postcard::to_stdvec(&read).unwrap()).unwrap();
            assert_eq!(again.trace, trace);
            assert_eq!(again.budgets, read.budgets);
        }
    }
}
