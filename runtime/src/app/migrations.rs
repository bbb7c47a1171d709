//! Migrations: the SQL files that a class's actors each apply once, in the order of their names.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

use super::Deployment;
use crate::base::text;
use crate::sandbox::Sandbox;
use crate::sandbox::sqlite::{Author, Connection, Pages, Query};
use crate::store::record;
use crate::{Error, ErrorKind, Result};

/// What undoes the settings that a migration commonly changes, so that each starts alike.
const DEFAULT_SETTINGS: &str = "PRAGMA foreign_keys = ON; PRAGMA legacy_alter_table = OFF;
    PRAGMA recursive_triggers = OFF; PRAGMA case_sensitive_like = OFF";
/// The files of a migration that has a folder, as drizzle-kit 1, Prisma and Diesel name them.
const NESTED_NAMES: [&str; 2] = ["migration.sql", "up.sql"];
/// The comments with which dbmate, goose and sql-migrate begin the part that undoes a migration.
const DOWN_MARKERS: [&str; 3] = ["migrate:down", "+goose down", "+migrate down"];

/// The files of one folder.
#[derive(Default)]
pub struct Migrations(Vec<Migration>);

pub struct Migration {
    pub name: String,
    sql: String,
}

fn invalid(message: String) -> Error {
    ErrorKind::InvalidManifest.error(message)
}

/// The `.sql` files in a folder, by name. Their line ends are made alike, so that a checkout on another
/// system does not count as an edit.
pub fn read(folder: &Path) -> Result<BTreeMap<String, String>> {
    let unreadable = |error| invalid(format!("cannot read the folder of migrations ({error})"));
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(folder).map_err(unreadable)? {
        let path = entry.map_err(unreadable)?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let lower_name = name.to_lowercase();
        let nested = NESTED_NAMES.map(|name| path.join(name));
        let nested = nested.iter().find(|file| file.is_file());
        let file = nested.unwrap_or(&path);
        let is_sql = lower_name.ends_with(".sql") || nested.is_some();
        if !is_sql || name.starts_with('.') || lower_name.ends_with(".down.sql") {
            continue;
        }
        let bytes = std::fs::read(file)
            .map_err(|error| invalid(format!("cannot read the migration {name} ({error})")))?;
        let sql = text::decode(&bytes).map_err(|error| error.context(&name))?;
        files.insert(name.into_owned(), without_down_part(&with_line_feeds(&sql)));
    }
    Ok(files)
}

/// SQLite ends a comment only at a line feed.
fn with_line_feeds(sql: &str) -> String {
    let line_end = if sql.contains('\n') { "\r\n" } else { "\r" };
    sql.replace(line_end, "\n")
}

fn without_down_part(sql: &str) -> String {
    let is_marker = |line: &str| {
        let comment = line.strip_prefix("--").unwrap_or_default();
        let comment = comment.trim_start().to_lowercase();
        DOWN_MARKERS
            .iter()
            .any(|marker| comment.starts_with(marker))
    };
    let lines = sql.split_inclusive('\n');
    lines.take_while(|line| !is_marker(line)).collect()
}

/// A folder as it is uploaded and stored: a JSON object of each file's name and SQL.
pub fn encode(files: &BTreeMap<String, String>) -> Vec<u8> {
    record::json(files).into_bytes()
}

pub fn decode(uploaded: Option<&[u8]>) -> Result<Migrations> {
    let remedy = "deploy with `torpor deploy`, or add them with `Bundle::migrations`";
    let uploaded = uploaded.ok_or_else(|| invalid(format!("these files are missing; {remedy}")))?;
    let files: BTreeMap<String, String> = serde_json::from_slice(uploaded)
        .map_err(|error| invalid(format!("these files cannot be read ({error}); {remedy}")))?;
    let files = files.into_iter().map(|(name, sql)| Migration { name, sql });
    let mut files: Vec<_> = files.collect();
    files.sort_by_cached_key(|file| leading_number(&file.name));
    Ok(Migrations(files))
}

/// The key by which `10_b.sql` comes after `9_a.sql`. Names without a number come last.
fn leading_number(name: &str) -> u128 {
    let name = name.trim_start_matches(['v', 'V']);
    let digits = name.split(|c: char| !c.is_ascii_digit()).next();
    digits.unwrap_or_default().parse().unwrap_or(u128::MAX)
}

impl Migrations {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those that are not among `applied`, in their order.
    pub fn pending(&self, applied: &BTreeSet<String>) -> Vec<&Migration> {
        let files = self.0.iter();
        files.filter(|file| !applied.contains(&file.name)).collect()
    }

    fn by_name(&self) -> BTreeMap<&str, &str> {
        let files = self.0.iter();
        files.map(|file| (&*file.name, file.sql.trim())).collect()
    }
}

/// Runs migrations in the connection's transaction.
pub async fn apply(
    connection: &mut Connection,
    pages: &dyn Pages,
    migrations: &[&Migration],
) -> Result<()> {
    for Migration { name, sql } in migrations {
        let query = Query::plain(sql, Author::Migration);
        let outcome = connection.exec(pages, query).await;
        let outcome = outcome.map_err(|error| error.context(format!("the migration {name}")))?;
        if let Some(cursor) = outcome.rows.cursor {
            connection.close(pages, cursor).await?;
        }
        if !connection.is_reusable() {
            let query = Query::plain(DEFAULT_SETTINGS, Author::Migration);
            connection.exec(pages, query).await?;
        }
    }
    Ok(())
}

struct EmptyDatabase;

impl Pages for EmptyDatabase {
    fn read(&self, _: Range<u32>) -> BoxFuture<'_, Result<Vec<(u32, Bytes)>>> {
        async { Ok(Vec::new()) }.boxed()
    }
}

/// Applies each class's migrations to an empty database, as its next new actor would.
pub async fn try_out(sandbox: &Sandbox, deployment: &Deployment) -> Result<()> {
    for class in deployment.classes.values() {
        if class.migrations.is_empty() {
            continue;
        }
        let all = class.migrations.pending(&BTreeSet::new());
        let work = async {
            let app = &deployment.app;
            let mut connection =
                Connection::open(sandbox, &class.grants, app, &EmptyDatabase).await?;
            apply(&mut connection, &EmptyDatabase, &all).await?;
            connection.commit(&EmptyDatabase).await
        };
        match sandbox.run_sql(class.limits(), work.boxed()).await {
            Ok(_) => {}
            Err(error) if error.is_host_fault() => return Err(error),
            Err(error) => {
                let name = &class.name;
                let cause = error.message();
                return Err(invalid(format!(
                    "a new actor of `{name}` would fail: {cause}"
                )));
            }
        }
    }
    Ok(())
}

/// Refuses to edit or rename a migration that actors may have applied. An edit would reach only new
/// actors, and a renamed file would be applied twice.
pub fn check_unchanged(
    previous: &Deployment,
    next: &Deployment,
    classes_with_actors: &BTreeSet<String>,
) -> Result<()> {
    for stored_name in classes_with_actors {
        let (Ok(earlier), Ok(class)) = (previous.class(stored_name), next.class(stored_name))
        else {
            continue;
        };
        let before = earlier.migrations.by_name();
        let now = class.migrations.by_name();
        let added = now.iter().filter(|(name, _)| !before.contains_key(*name));
        let added_by_sql: BTreeMap<_, _> = added.map(|(name, sql)| (sql, name)).collect();
        for (name, sql) in &before {
            let change = match (now.get(name), added_by_sql.get(sql)) {
                (Some(edited), _) if edited != sql => "edited".to_owned(),
                (None, Some(new_name)) => format!("renamed to {new_name}"),
                _ => continue,
            };
            return Err(ErrorKind::Conflict.error(format!(
                "the migration {name} was {change}, but actors of `{}` may have applied it; \
                 put it back, and make the change in a new file. If it fails for some actors, \
                 delete it and add a corrected one that the others can apply too",
                class.name
            )));
        }
    }
    Ok(())
}
