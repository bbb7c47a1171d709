//! Puts unknown members back into a value that the code has changed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Member, Tree};

/// How many members an error names.
const MAX_NAMED: usize = 10;

type Names = BTreeSet<String>;

/// A stored object that has unknown members.
struct Holder {
    /// The path of the object with a trailing dot, or nothing for the root.
    path: String,
    /// Its [`Tree::known_content`].
    content: String,
    known: Names,
    unknown: Names,
}

/// The differences between the stored value and the changed one.
#[derive(Default)]
struct Changes {
    /// Holders that are no longer at their path.
    removed: Vec<Holder>,
    /// Holders that are still at their path, with different content.
    edited: Vec<Holder>,
    /// Holders among array items with equal known content, of which only some remain.
    indistinguishable: Vec<Holder>,
    /// The known content of each object at a new path.
    added: BTreeSet<String>,
    /// The members' names of each object that was added or edited.
    written: BTreeSet<Names>,
}

/// Returns `changed` with the unknown members of `stored` put back. If it is not clear where some
/// of them belong, fails with their names.
///
/// An object keeps its unknown members as long as it stays under its key. An item of an array keeps
/// them if it is unchanged, or is the only item that changed. They are dropped with an object that
/// is removed, unless the object may only have moved.
pub fn keep(stored: &Tree, mut changed: Tree) -> Result<Tree, String> {
    let mut changes = Changes::default();
    changes.merge(stored, &mut changed, "");
    let mut paths = Vec::new();
    for holder in changes.ambiguous_holders() {
        for name in &holder.unknown {
            paths.push(format!("`{}{name}`", holder.path));
        }
    }
    if paths.is_empty() {
        return Ok(changed);
    }
    paths.truncate(MAX_NAMED);
    Err(paths.join(", "))
}

impl Holder {
    fn of(object: &Tree, path: &str) -> Option<Self> {
        let Tree::Object(members) = object else {
            return None;
        };
        let names = |is_unknown: bool| {
            names_of(
                members
                    .iter()
                    .filter(|member| member.is_unknown == is_unknown),
            )
        };
        let unknown = names(true);
        if unknown.is_empty() {
            return None;
        }
        Some(Self {
            path: path.into(),
            content: object.known_content(),
            known: names(false),
            unknown,
        })
    }

    /// Whether an object with these members could be this one, without its unknown members.
    fn may_be(&self, names: &Names) -> bool {
        let is_nested = self.known.is_subset(names) || names.is_subset(&self.known);
        let is_alike = self.known == *names || (is_nested && !self.known.is_disjoint(names));
        is_alike && !self.unknown.is_subset(names)
    }
}

fn names_of<'a>(members: impl IntoIterator<Item = &'a Member>) -> Names {
    members
        .into_iter()
        .map(|member| member.name.clone())
        .collect()
}

fn indexes_by_content(contents: &[String]) -> BTreeMap<&String, VecDeque<usize>> {
    let mut indexes = BTreeMap::<_, VecDeque<_>>::new();
    for (index, content) in contents.iter().enumerate() {
        indexes.entry(content).or_default().push_back(index);
    }
    indexes
}

/// Adds every holder in `tree` to `holders`.
fn collect_holders(tree: &Tree, path: &str, holders: &mut Vec<Holder>) {
    holders.extend(Holder::of(tree, path));
    match tree {
        Tree::Object(members) => {
            for member in members.iter().filter(|member| !member.is_unknown) {
                collect_holders(&member.value, &format!("{path}{}.", member.name), holders);
            }
        }
        Tree::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                collect_holders(item, &format!("{path}{index}."), holders);
            }
        }
        Tree::Text(_) => {}
    }
}

impl Changes {
    /// The holders for which it is not clear where their unknown members belong.
    fn ambiguous_holders(&self) -> impl Iterator<Item = &Holder> {
        let moved = self
            .edited
            .iter()
            .filter(|holder| self.added.contains(&holder.content));
        let rewritten = self
            .removed
            .iter()
            .filter(|holder| self.written.iter().any(|names| holder.may_be(names)));
        moved.chain(rewritten).chain(&self.indistinguishable)
    }

    /// Copies the unknown members of `old`, which is at `path`, into its replacement `new`, and
    /// records what changed.
    fn merge(&mut self, old: &Tree, new: &mut Tree, path: &str) {
        let is_edited = old.known_content() != new.known_content();
        if !is_edited && !old.has_unknown() {
            return;
        }
        match (old, new) {
            (Tree::Object(old_members), Tree::Object(new_members)) => {
                if is_edited {
                    self.written.insert(names_of(new_members.iter()));
                    self.edited.extend(Holder::of(old, path));
                }
                self.merge_members(old_members, new_members, path);
            }
            (Tree::Array(old_items), Tree::Array(new_items)) => {
                self.merge_items(old_items, new_items, path)
            }
            (_, new) => {
                collect_holders(old, path, &mut self.removed);
                self.record_added(new);
            }
        }
    }

    fn merge_members(&mut self, old: &[Member], new: &mut Vec<Member>, path: &str) {
        let mut unmatched: BTreeMap<_, _> = new
            .iter()
            .enumerate()
            .map(|(at, member)| (member.name.clone(), at))
            .collect();
        for member in old {
            let path = format!("{path}{}.", member.name);
            match (unmatched.remove(&member.name), member.is_unknown) {
                (Some(at), false) => self.merge(&member.value, &mut new[at].value, &path),
                (None, false) => collect_holders(&member.value, &path, &mut self.removed),
                (None, true) => new.push(member.clone()),
                // The code wrote this member, so it is known after all.
                (Some(_), true) => {}
            }
        }
        for at in unmatched.into_values() {
            self.record_added(&new[at].value);
        }
    }

    fn merge_items(&mut self, old: &[Tree], new: &mut [Tree], path: &str) {
        let path_of = |index: usize| format!("{path}{index}.");
        let old_contents: Vec<_> = old.iter().map(Tree::known_content).collect();
        let new_contents: Vec<_> = new.iter().map(Tree::known_content).collect();
        let differences = old_contents
            .iter()
            .zip(&new_contents)
            .filter(|(old, new)| old != new)
            .count();
        if old.len() == new.len() && differences <= 1 {
            for (index, item) in new.iter_mut().enumerate() {
                self.merge(&old[index], item, &path_of(index));
            }
            return;
        }
        // Items may have moved, so pair old and new ones by their known content.
        let mut unmatched = indexes_by_content(&new_contents);
        for (content, indexes) in indexes_by_content(&old_contents) {
            let candidates = unmatched.entry(content).or_default();
            let only_some_remain = (1..indexes.len()).contains(&candidates.len());
            let first = &old[indexes[0]];
            let differs = |index: &usize| old[*index].to_string() != first.to_string();
            let is_ambiguous = only_some_remain && indexes.iter().any(differs);
            for index in indexes {
                if is_ambiguous {
                    collect_holders(&old[index], &path_of(index), &mut self.indistinguishable);
                } else if let Some(new_index) = candidates.pop_front() {
                    self.merge(&old[index], &mut new[new_index], &path_of(index));
                } else {
                    collect_holders(&old[index], &path_of(index), &mut self.removed);
                }
            }
        }
        for index in unmatched.into_values().flatten() {
            self.record_added(&new[index]);
        }
    }

    fn record_added(&mut self, tree: &Tree) {
        match tree {
            Tree::Object(members) => {
                self.added.insert(tree.known_content());
                self.written.insert(names_of(members));
                for member in members {
                    self.record_added(&member.value);
                }
            }
            Tree::Array(items) => {
                for item in items {
                    self.record_added(item);
                }
            }
            Tree::Text(_) => {}
        }
    }
}
