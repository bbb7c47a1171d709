//! The runtime's folders import one another in the order of the architecture page's code map, and
//! each type's methods are in the type's own folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use regex::Regex;

use crate::support::root;

/// The code of each file under `runtime/src`, without its comments, by its path from there.
fn sources() -> BTreeMap<PathBuf, String> {
    let base = root().join("runtime/src");
    let comment = Regex::new(r"(?m)^\s*//.*$").unwrap();
    let mut files = BTreeMap::new();
    let mut folders = vec![base.clone()];
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension() == Some("rs".as_ref()) {
                let text = std::fs::read_to_string(&path).unwrap();
                let code = comment.replace_all(&text, "").into_owned();
                files.insert(path.strip_prefix(&base).unwrap().into(), code);
            }
        }
    }
    files
}

/// The first group of each match.
fn matches<'a>(pattern: &Regex, code: &'a str) -> Vec<&'a str> {
    let groups = pattern.captures_iter(code);
    groups.map(|found| found.get(1).unwrap().as_str()).collect()
}

/// The folders of the code map, each with the number of its row.
fn code_map() -> BTreeMap<String, usize> {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let mut sections = page.split("## ");
    let map = sections.find(|text| text.starts_with("Code map")).unwrap();
    let first_cell = Regex::new(r"(?m)^\| `(\w+)` \|").unwrap();
    let rows = matches(&first_cell, map).into_iter().enumerate();
    rows.map(|(row, folder)| (folder.into(), row)).collect()
}

/// The names that the crate's root imports or re-exports, each with the folder that it comes from.
fn root_names(lib: &str) -> BTreeMap<&str, &str> {
    let import = Regex::new(r"use self::(\w+)::([^;]*);").unwrap();
    let type_name = Regex::new(r"\b([A-Z]\w*)").unwrap();
    let mut names = BTreeMap::new();
    for found in import.captures_iter(lib) {
        let (_, [folder, items]) = found.extract();
        for name in matches(&type_name, items) {
            names.insert(name, folder);
        }
    }
    names
}

/// The names that a file takes from the crate's root: folders, and what the root re-exports.
struct RootPaths {
    single: Regex,
    list: Regex,
    inner_list: Regex,
    first_name: Regex,
    above_folder: Regex,
}

impl RootPaths {
    fn new() -> Self {
        Self {
            single: Regex::new(r"\bcrate::(\w+)").unwrap(),
            list: Regex::new(r"\bcrate::\{([^;]*)\};").unwrap(),
            inner_list: Regex::new(r"\{[^}]*\}").unwrap(),
            first_name: Regex::new(r"(?:^|,)\s*(\w+)").unwrap(),
            above_folder: Regex::new(r"(?m)^(?:pub )?use ((?:super::)+)").unwrap(),
        }
    }

    fn names(&self, path: &Path, code: &str) -> BTreeSet<String> {
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        for supers in matches(&self.above_folder, code) {
            let reaches_root = supers.matches("super").count() >= depth;
            assert!(!reaches_root, "{path:?} must leave its folder by `crate::`");
        }
        let mut names = BTreeSet::new();
        names.extend(matches(&self.single, code).into_iter().map(String::from));
        for list in matches(&self.list, code) {
            let list = self.inner_list.replace_all(list, "");
            names.extend(
                matches(&self.first_name, &list)
                    .into_iter()
                    .map(String::from),
            );
        }
        names
    }
}

#[test]
fn each_module_is_in_the_code_map_and_imports_none_below_it() {
    let sources = sources();
    let rows = code_map();
    let root_names = root_names(&sources[Path::new("lib.rs")]);
    let paths = RootPaths::new();
    let mut checked = 0;
    for (path, code) in &sources {
        if path == Path::new("lib.rs") || path.starts_with("bin") {
            continue;
        }
        let folder = path.iter().next().unwrap().to_str().unwrap();
        let Some(own_row) = rows.get(folder) else {
            panic!("`{folder}` is not a folder of the code map");
        };
        for name in paths.names(path, code) {
            let imported = root_names.get(&*name).copied().unwrap_or(&name);
            let Some(row) = rows.get(imported) else {
                panic!("{path:?} imports `{name}`, which is from no folder of the code map");
            };
            assert!(
                row <= own_row,
                "{path:?} imports `{name}` from `{imported}`, below it"
            );
            checked += 1;
        }
    }
    assert!(checked > 300, "only {checked} imports were found");
}

#[test]
fn each_types_methods_are_in_its_own_folder() {
    let sources = sources();
    // A macro can define a type too, as in `source_table!(ScheduleTable { .. })`.
    let definition = Regex::new(r"(?m)(?:\bstruct |\benum |^\w+!\()(\w+)").unwrap();
    let inherent_impl =
        Regex::new(r"(?m)^impl(?:<[^{]*?>)? (?:\w+::)*(\w+)(?:<[^{]*>)? \{").unwrap();
    let trait_impl = Regex::new(r"(?m)^impl\b[^{]*\sfor\s").unwrap();
    let mut defined = BTreeSet::new();
    for (path, code) in &sources {
        for name in matches(&definition, code) {
            defined.insert((path.parent(), name));
        }
    }
    let mut checked = 0;
    for (path, code) in &sources {
        let code = trait_impl.replace_all(code, "");
        for name in matches(&inherent_impl, &code) {
            let is_own = defined.contains(&(path.parent(), name));
            assert!(
                is_own,
                "{path:?} has methods of `{name}`, a type of another folder"
            );
            checked += 1;
        }
    }
    assert!(checked > 200, "only {checked} impl blocks were found");
}
