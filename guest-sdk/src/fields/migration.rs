//! Migrations, which rename, convert and drop stored fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::unknown::{Member, Tree};
use crate::{Error, Result, json};

/// The start of stored fields that have been migrated. The number of migrations follows it.
const COUNT_PREFIX: &str = r#"{"$migrations":"#;

/// Brings stored fields to the form that the next version reads. List it in
/// `#[actor(migrations(..))]`.
pub type Migration = fn(&mut StoredFields) -> Result<()>;

/// An actor's fields as they are stored, for a migration to change.
pub struct StoredFields(Vec<Member>);

impl StoredFields {
    /// The value of a field, if it is stored.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Some(member) = self.0.iter().find(|member| member.name == name) else {
            return Ok(None);
        };
        let value = member.value.to_string();
        json::decode(value.as_bytes(), format_args!("the stored field `{name}`")).map(Some)
    }

    /// Sets a field, replacing all of its old value.
    pub fn set(&mut self, name: &str, value: impl Serialize) -> Result<()> {
        let value = Tree::Text(json::encode(&value)?);
        self.remove(name);
        self.0.push(Member {
            name: name.into(),
            value,
            is_unknown: false,
        });
        Ok(())
    }

    /// Renames a field, if it is stored. This replaces any field called `to`.
    pub fn rename(&mut self, from: &str, to: &str) {
        if let Some(at) = self.0.iter().position(|member| member.name == from) {
            let member = self.0.remove(at);
            self.remove(to);
            self.0.push(Member {
                name: to.into(),
                ..member
            });
        }
    }

    /// Drops a field.
    pub fn remove(&mut self, name: &str) {
        self.0.retain(|member| member.name != name);
    }
}

/// Splits what is stored into the number of migrations that it has been through, and the fields.
pub fn split_count(stored: String) -> (usize, String) {
    let parts = stored.strip_prefix(COUNT_PREFIX).and_then(|rest| {
        let (digits, members) = rest.split_at(rest.find([',', '}'])?);
        let count = digits.parse().ok()?;
        let members = members.trim_start_matches(',');
        Some((count, format!("{{{members}")))
    });
    parts.unwrap_or((0, stored))
}

/// The reverse of [`split_count`]. Without migrations the fields are stored as they are.
pub fn join_count(count: usize, fields: String) -> Result<String, String> {
    if fields.starts_with(COUNT_PREFIX) {
        return Err("the name `$migrations` is the SDK's own; use another".into());
    }
    if count == 0 {
        return Ok(fields);
    }
    let Some(members) = fields.strip_prefix('{') else {
        let remedy = "make it a struct with braces";
        return Err(format!(
            "an actor with migrations must be stored as a JSON object; {remedy}"
        ));
    };
    let separator = if members == "}" { "" } else { "," };
    Ok(format!("{COUNT_PREFIX}{count}{separator}{members}"))
}

/// Applies the migrations that come after the first `applied`.
pub fn migrate(fields: String, applied: usize, migrations: &[Migration]) -> Result<String> {
    let refused = |message: String| Error::new("invalid_fields", message);
    let Some(pending) = migrations.get(applied..) else {
        return Err(refused(format!(
            "the stored fields have been through migration {applied}, which this version lacks; \
             deploy one that has it, and to undo it add another",
        )));
    };
    if pending.is_empty() {
        return Ok(fields);
    }
    let mut stored = match Tree::parse(&fields)? {
        Tree::Object(members) => StoredFields(members),
        _ if fields == "null" => StoredFields(Vec::new()),
        _ => {
            return Err(refused(
                "the stored fields are no JSON object, so they cannot be migrated; roll back"
                    .into(),
            ));
        }
    };
    for (number, migration) in (applied + 1..).zip(pending) {
        migration(&mut stored).map_err(|error| {
            refused(format!(
                "migration {number} of the fields failed ({error}); fix it, or roll back"
            ))
        })?;
    }
    Ok(Tree::Object(stored.0).to_string())
}
