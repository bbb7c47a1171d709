//! The runtime's modules import one another in the order of the architecture page's code map.

use std::path::Path;

use crate::support::root;

fn sources(path: &Path) -> String {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension() == Some("rs".as_ref()) => std::fs::read_to_string(path).unwrap(),
        Err(_) => String::new(),
    }
}

/// The first names of the paths that begin with `crate::`.
fn imports(source: &str) -> Vec<&str> {
    let paths = source
        .split("crate::")
        .skip(1)
        .flat_map(|rest| match rest.strip_prefix('{') {
            Some(list) => list[..list.find(';').unwrap()].split(',').collect(),
            None => vec![rest],
        });
    paths
        .filter_map(|path| {
            path.trim_start()
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .next()
        })
        .collect()
}

#[test]
fn each_module_is_in_the_code_map_and_imports_none_below_it() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let map = page
        .split("## ")
        .find(|section| section.starts_with("Code map"))
        .unwrap();
    let rows: Vec<_> = map
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.split('|').next())
        .collect();
    let row_of = |module: &str| {
        rows.iter()
            .position(|row| row.contains(&format!("`{module}`")))
    };
    let mut checked = 0;
    for path in std::fs::read_dir(root().join("runtime/src"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let module = path.file_stem().unwrap().to_str().unwrap();
        let source = sources(&path);
        if module != "lib" && module != "bin" {
            let own = row_of(module).unwrap_or_else(|| panic!("the code map lacks `{module}`"));
            for (import, row) in imports(&source)
                .into_iter()
                .filter_map(|import| Some((import, row_of(import)?)))
            {
                assert!(
                    row <= own,
                    "`{module}` imports `{import}`, which is below it"
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 300, "only {checked} imports were found");
}
