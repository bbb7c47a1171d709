//! Puts unknown members back into a value that the code has changed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Member, Tree};

const MAX_NAMED: usize = 10;

type Names = BTreeSet<String>;

/// A stored object that has unknown members.
struct Holder {
    path: String,
    content: String,
    known: Names,
    unknown: Names,
}

/// What has happened between the stored value and the changed one.
#[derive(Default)]
struct Changes {
    /// Holders that are not in their place any more.
    removed: Vec<Holder>,
    /// Holders that are in their place, with other content.
    edited: Vec<Holder>,
    /// Holders that cannot be told from an equal item, of which only some are left.
    confused: Vec<Holder>,
    /// The content of each object in a new place.
    added: BTreeSet<String>,
    /// The members' names of each object that was added or edited.
    written: BTreeSet<Names>,
}

/// Returns `changed` with the unknown members of `stored`; or, if it is not clear where some belong, their names.
///
/// An object keeps its unknown members as long as it stays under its key. An item of an array keeps them if it is
/// unchanged, or is the only item that changed. They go with an object that is removed, unless it may only have moved.
pub fn keep(stored: &Tree, mut changed: Tree) -> Result<Tree, String> {
    let mut changes = Changes::default();
    changes.follow(stored, &mut changed, "");
    let moved = changes
        .edited
        .iter()
        .filter(|holder| changes.added.contains(&holder.content));
    let rewritten = changes
        .removed
        .iter()
        .filter(|holder| changes.written.iter().any(|names| holder.may_be(names)));
    let holders = moved.chain(rewritten).chain(&changes.confused);
    let paths = holders.flat_map(|holder| {
        holder
            .unknown
            .iter()
            .map(|name| format!("`{}{name}`", holder.path))
    });
    let named: Vec<_> = paths.take(MAX_NAMED).collect();
    if named.is_empty() {
        Ok(changed)
    } else {
        Err(named.join(", "))
    }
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
    /// `new` is in the place of `old`, which is at `path`.
    fn follow(&mut self, old: &Tree, new: &mut Tree, path: &str) {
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
                self.follow_members(old_members, new_members, path);
            }
            (Tree::Array(old_items), Tree::Array(new_items)) => {
                self.follow_items(old_items, new_items, path)
            }
            (_, new) => {
                collect_holders(old, path, &mut self.removed);
                self.note_added(new);
            }
        }
    }

    fn follow_members(&mut self, old: &[Member], new: &mut Vec<Member>, path: &str) {
        let mut unmatched: BTreeMap<_, _> = new
            .iter()
            .enumerate()
            .map(|(at, one)| (one.name.clone(), at))
            .collect();
        for member in old {
            let path = format!("{path}{}.", member.name);
            match (unmatched.remove(&member.name), member.is_unknown) {
                (Some(at), false) => self.follow(&member.value, &mut new[at].value, &path),
                (None, false) => collect_holders(&member.value, &path, &mut self.removed),
                (None, true) => new.push(member.clone()),
                // The code has written it, so it knows it after all.
                (Some(_), true) => {}
            }
        }
        for at in unmatched.into_values() {
            self.note_added(&new[at].value);
        }
    }

    fn follow_items(&mut self, old: &[Tree], new: &mut [Tree], path: &str) {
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
                self.follow(&old[index], item, &path_of(index));
            }
            return;
        }
        let mut unmatched = BTreeMap::<&String, VecDeque<usize>>::new();
        for (index, content) in new_contents.iter().enumerate() {
            unmatched.entry(content).or_default().push_back(index);
        }
        let mut equals = BTreeMap::<&String, Vec<usize>>::new();
        for (index, content) in old_contents.iter().enumerate() {
            equals.entry(content).or_default().push(index);
        }
        for (content, indexes) in equals {
            let places = unmatched.entry(content).or_default();
            let is_confused = (1..indexes.len()).contains(&places.len())
                && indexes
                    .windows(2)
                    .any(|pair| old[pair[0]].to_string() != old[pair[1]].to_string());
            for index in indexes {
                if is_confused {
                    collect_holders(&old[index], &path_of(index), &mut self.confused);
                } else if let Some(place) = places.pop_front() {
                    self.follow(&old[index], &mut new[place], &path_of(index));
                } else {
                    collect_holders(&old[index], &path_of(index), &mut self.removed);
                }
            }
        }
        for index in unmatched.into_values().flatten() {
            self.note_added(&new[index]);
        }
    }

    fn note_added(&mut self, tree: &Tree) {
        match tree {
            Tree::Object(members) => {
                self.added.insert(tree.known_content());
                self.written.insert(names_of(members));
                members
                    .iter()
                    .for_each(|member| self.note_added(&member.value));
            }
            Tree::Array(items) => items.iter().for_each(|item| self.note_added(item)),
            Tree::Text(_) => {}
        }
    }
}
