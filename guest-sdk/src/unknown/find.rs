//! Finds the members of stored JSON that a type does not know.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde_ignored::Path;

use super::{Member, Tree};
use crate::json;

/// A value that no type accepts as data, except a type that takes any JSON and therefore writes it
/// back.
const PROBE: &str = r#"[[["$torpor::probe"]]]"#;

/// The members that serde skipped, as a tree of their paths. An array item is keyed by its index,
/// and a skipped member is a leaf.
#[derive(Default, PartialEq)]
pub struct Ignored(BTreeMap<String, Ignored>);

impl Ignored {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn insert(&mut self, path: &Path) -> &mut Self {
        match path {
            Path::Root => self,
            Path::Seq { parent, index } => {
                self.insert(parent).0.entry(index.to_string()).or_default()
            }
            Path::Map { parent, key } => self.insert(parent).0.entry(key.clone()).or_default(),
            Path::Some { parent }
            | Path::NewtypeStruct { parent }
            | Path::NewtypeVariant { parent } => self.insert(parent),
        }
    }

    /// The path of the first skipped member, as in `items.0.note`.
    pub fn first(&self) -> String {
        let steps = std::iter::successors(self.0.first_key_value(), |(_, inner)| {
            inner.0.first_key_value()
        });
        steps
            .map(|(step, _)| step.as_str())
            .collect::<Vec<_>>()
            .join(".")
    }
}

/// Parses JSON, and notes what the type skipped.
pub fn read<T: DeserializeOwned>(json: &[u8]) -> Result<(T, Ignored), String> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    reader.disable_recursion_limit();
    let mut ignored = Ignored::default();
    let value = serde_ignored::deserialize(&mut reader, |path| {
        ignored.insert(&path);
    });
    match value {
        Ok(value) if reader.end().is_ok() => Ok((value, ignored)),
        // Parsing again gives an error that names the offending member. It also reads maps whose
        // keys are floats, which `serde_ignored` cannot.
        _ => json::parse(json).map(|value| (value, Ignored::default())),
    }
}

/// Marks as unknown what serde skipped.
pub fn mark_ignored(stored: &mut Tree, ignored: &Ignored) {
    match stored {
        Tree::Object(members) => {
            // A path has no step for an enum's variant, which JSON writes as an object with one
            // member.
            let is_single = members.len() == 1;
            for member in members {
                match ignored.0.get(&member.name) {
                    Some(inner) if inner.is_empty() => member.is_unknown = true,
                    Some(inner) => mark_ignored(&mut member.value, inner),
                    None if is_single => mark_ignored(&mut member.value, ignored),
                    None => {}
                }
            }
        }
        Tree::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                if let Some(inner) = ignored.0.get(&index.to_string()) {
                    mark_ignored(item, inner);
                }
            }
        }
        Tree::Text(_) => {}
    }
}

/// The position of a member in a tree: its index at each depth.
type Position = Vec<usize>;

/// Members that may be unknown, grouped by their name and the names of their known siblings. The
/// members of a group very likely belong to one type, so they are tested together.
type Suspects = BTreeMap<(String, Vec<String>), Vec<Position>>;

/// Corrects the marks by comparing `stored` with `written`, which the type wrote for the value that
/// it read.
///
/// serde does not report what it skips in a tagged or untagged enum, or beside a flattened field.
/// So each member that was not written back is replaced with [`PROBE`]. If `rewrite`, which reads
/// and writes JSON through the type, accepts the probe and drops it, the type does not know the
/// member. Otherwise the member is an alias, or is omitted when it is empty.
pub fn mark_unwritten(stored: &mut Tree, written: &Tree, rewrite: impl Fn(&str) -> Option<String>) {
    let mut suspects = Suspects::new();
    collect_suspects(stored, written, &mut Vec::new(), &mut suspects);
    for positions in suspects.values() {
        let mut probed = stored.clone();
        for position in positions {
            if let Some(member) = member_at(&mut probed, position) {
                member.value = Tree::Text(PROBE.into());
            }
        }
        if rewrite(&probed.to_string()).is_none_or(|json| json.contains(PROBE)) {
            continue;
        }
        for position in positions {
            if let Some(member) = member_at(stored, position) {
                member.is_unknown = true;
            }
        }
    }
}

/// Marks as known each member that was written back, and adds the other unmarked ones to
/// `suspects`.
fn collect_suspects(
    stored: &mut Tree,
    written: &Tree,
    position: &mut Position,
    suspects: &mut Suspects,
) {
    match (stored, written) {
        (Tree::Object(members), Tree::Object(written)) => {
            let written: BTreeMap<_, _> = written
                .iter()
                .map(|member| (&member.name, &member.value))
                .collect();
            for (index, member) in members.iter_mut().enumerate() {
                position.push(index);
                if let Some(value) = written.get(&member.name) {
                    member.is_unknown = false;
                    collect_suspects(&mut member.value, value, position, suspects);
                } else if !member.is_unknown {
                    let siblings = written.keys().map(|name| (*name).clone()).collect();
                    suspects
                        .entry((member.name.clone(), siblings))
                        .or_default()
                        .push(position.clone());
                }
                position.pop();
            }
        }
        (Tree::Array(items), Tree::Array(written)) => {
            for (index, (item, written)) in items.iter_mut().zip(written).enumerate() {
                position.push(index);
                collect_suspects(item, written, position, suspects);
                position.pop();
            }
        }
        _ => {}
    }
}

fn member_at<'a>(tree: &'a mut Tree, position: &[usize]) -> Option<&'a mut Member> {
    match (tree, position) {
        (Tree::Object(members), [last]) => members.get_mut(*last),
        (Tree::Object(members), [first, rest @ ..]) => {
            member_at(&mut members.get_mut(*first)?.value, rest)
        }
        (Tree::Array(items), [first, rest @ ..]) => member_at(items.get_mut(*first)?, rest),
        _ => None,
    }
}
