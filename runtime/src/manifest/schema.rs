//! JSON Schemas that untrusted authors wrote, checked within bounds of time and stack.

use std::cell::Cell;
use std::time::{Duration, Instant};

use jsonschema::error::ValidationErrorKind;
use jsonschema::{Keyword, PatternOptions, ValidationError, Validator};
use serde_json::{Value, json};

use crate::{ErrorKind, Result};

const MAX_OBJECTS: usize = 4000;
const MAX_TIME: Duration = Duration::from_millis(500);
const MAX_STACK_BYTES: usize = 768 << 10;
const COMPILE_STACK_BYTES: usize = 256 << 20;
/// References can make a check exponential or endless. So each is followed only if this keyword
/// holds, which it does while the check is within its bounds.
const BOUNDS_KEYWORD: &str = "x-torpor-within-bounds";

thread_local! {
    /// The deadline of this thread's check, and where its stack began. `None` once the check has
    /// gone past either bound.
    static BOUNDS: Cell<Option<(Instant, usize)>> = const { Cell::new(None) };
}

pub struct Schema(Validator);

/// Implements [`BOUNDS_KEYWORD`].
struct BoundsCheck;

fn stack_position() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

impl<'i> Keyword<'i> for BoundsCheck {
    fn validate(&self, instance: &'i Value) -> Result<(), ValidationError<'i>> {
        if self.is_valid(instance) {
            Ok(())
        } else {
            Err(ValidationError::custom("out of bounds"))
        }
    }

    fn is_valid(&self, _: &'i Value) -> bool {
        let within = |(deadline, base): &(Instant, usize)| {
            Instant::now() < *deadline && base.abs_diff(stack_position()) < MAX_STACK_BYTES
        };
        BOUNDS.set(BOUNDS.get().filter(within));
        BOUNDS.get().is_some()
    }
}

/// Makes each reference conditional on a [`BoundsCheck`], and returns the number of objects.
fn bound_references(schema: &mut Value) -> usize {
    let members = match schema {
        Value::Array(items) => return items.iter_mut().map(bound_references).sum(),
        Value::Object(members) => members,
        _ => return 0,
    };
    let objects = 1 + members.values_mut().map(bound_references).sum::<usize>();
    for keyword in ["$ref", "$dynamicRef", "$recursiveRef"] {
        if members.get(keyword).is_some_and(Value::is_string) {
            let reference = members.remove(keyword);
            let bounded = json!({"if": {BOUNDS_KEYWORD: true}, "then": {keyword: reference}});
            if let Value::Array(all) = members.entry("allOf").or_insert(json!([])) {
                all.push(bounded);
            }
        }
    }
    objects
}

/// Runs a compiler whose depth of recursion depends on its input. A panic becomes an error.
pub fn on_large_stack<T: Send>(
    compile: impl FnOnce() -> Result<T, String> + Send,
) -> Result<T, String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(COMPILE_STACK_BYTES)
            .spawn_scoped(scope, compile);
        thread
            .map_err(|error| error.to_string())?
            .join()
            .unwrap_or_else(|_| Err("it cannot be compiled".into()))
    })
}

impl Schema {
    /// `null` allows anything. A reference to another document is refused.
    pub fn new(schema: &Value) -> Result<Self> {
        let refused = |fault: String| {
            ErrorKind::InvalidRequest.error(format!("its JSON Schema is refused: {fault}"))
        };
        let mut schema = if schema.is_null() {
            json!(true)
        } else {
            schema.clone()
        };
        if bound_references(&mut schema) > MAX_OBJECTS {
            return Err(refused(format!(
                "it has over {MAX_OBJECTS} objects; make it smaller"
            )));
        }
        let compile = || {
            let options = jsonschema::options()
                .offline()
                .with_pattern_options(PatternOptions::regex());
            options
                .with_keyword(BOUNDS_KEYWORD, |_, _, _| Ok(Box::new(BoundsCheck)))
                .build(&schema)
                .map_err(|error| error.to_string())
        };
        on_large_stack(compile).map(Self).map_err(refused)
    }

    /// As [`Schema::new`], without blocking the async thread.
    pub async fn compile(schema: Value) -> Result<Self> {
        tokio::task::spawn_blocking(move || Self::new(&schema)).await?
    }

    /// Checks JSON text. The error points at the first member that does not fit.
    pub fn check(&self, json: &str, what: impl std::fmt::Display) -> Result<()> {
        let refused = |fault: String| ErrorKind::InvalidArguments.error(format!("{what} {fault}"));
        let value: Value = serde_json::from_str(json)
            .map_err(|error| refused(format!("cannot be read: {error}")))?;
        BOUNDS.set(Some((Instant::now() + MAX_TIME, stack_position())));
        let result = self.0.validate(&value);
        if BOUNDS.take().is_none() {
            return Err(refused(
                "is too costly to check against its schema; make one of the two simpler".into(),
            ));
        }
        result.map_err(|error| {
            let path = error.instance_path().to_string();
            let at = if path.is_empty() {
                String::new()
            } else {
                format!(" at `{path}`")
            };
            let member = match error.kind() {
                ValidationErrorKind::Required { property } => property.as_str(),
                ValidationErrorKind::AdditionalProperties { unexpected } => {
                    unexpected.first().map(String::as_str)
                }
                _ => None,
            };
            let member =
                member.map(|name| format!("/{}", name.replace('~', "~0").replace('/', "~1")));
            refused(format!("does not fit its schema{at}: {}", error.masked()))
                .at_field(path + &member.unwrap_or_default())
        })
    }

    /// As [`Schema::check`], where `null` also counts as an object without members.
    pub fn check_arguments(&self, json: &str, what: &str) -> Result<()> {
        match self.check(json, what) {
            Err(_) if json == "null" => self.check("{}", what),
            result => result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mismatch_is_pointed_at_through_a_reference() {
        let schema = json!({
            "properties": {"a": {"$ref": "#/$defs/n"}},
            "$defs": {"n": {"type": "integer"}},
        });
        let schema = Schema::new(&schema).unwrap();
        assert_eq!(schema.check(r#"{"a": 1}"#, "it"), Ok(()));
        assert!(
            schema
                .check(r#"{"a": "x"}"#, "it")
                .unwrap_err()
                .message()
                .contains("at `/a`")
        );
    }

    #[test]
    fn schema_that_doubles_at_each_reference_neither_hangs_nor_passes_a_mismatch() {
        let next = |n: usize| json!({"$ref": format!("#/$defs/{}", n + 1)});
        let mut defs: Value = (0..60)
            .map(|n| (n.to_string(), json!({"anyOf": [next(n), next(n)]})))
            .collect();
        defs["60"] = json!({"type": "string"});
        assert!(
            Schema::new(&json!({"$ref": "#/$defs/0", "$defs": defs}))
                .unwrap()
                .check("1", "it")
                .is_err()
        );
    }

    #[test]
    fn reference_to_another_document_is_refused() {
        assert!(Schema::new(&json!({"$ref": "urn:example:elsewhere"})).is_err());
    }
}
