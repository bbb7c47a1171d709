//! Migrations, which rename, convert and drop stored fields.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::unknown::{Member, Tree};
use crate::{Error, Result, json};

/// How the stored fields begin if they have been through migrations. The number of those follows.
const COUNT_PREFIX: &str = r#"{"$migrations":"#;

/// Brings stored fields to the form that the next version reads. List it in `#[actor(migrations(..))]`.
pub type Migration = fn(&mut StoredFields) -> Result<()>;

/// An actor's fields as they are stored, for a migration to change.
pub struct StoredFields(Vec<Member>);

impl StoredFields {
    /// The value of a field, if it is stored.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Some(member) = self.0.iter().find(|member| member.name == name) else {
            return Ok(None);
        };
        json::decode(
            member.value.to_string().as_bytes(),
            format_args!("the stored field `{name}`"),
        )
        .map(Some)
    }

    /// Gives a field this value, in place of all that it had.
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

    /// Gives a field another name, if it is stored. It replaces any field of that name.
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
        Some((
            digits.parse().ok()?,
            format!("{{{}", members.trim_start_matches(',')),
        ))
    });
    parts.unwrap_or((0, stored))
}

/// The reverse of [`split_count`]. Without migrations the fields are stored as they are.
pub fn join_count(count: usize, fields: String) -> Result<String, String> {
    if fields.starts_with(COUNT_PREFIX) {
        return Err("the name `$migrations` is the SDK's own; use another".into());
    }
    match fields.strip_prefix('{') {
        _ if count == 0 => Ok(fields),
        Some("}") => Ok(format!("{COUNT_PREFIX}{count}}}")),
        Some(members) => Ok(format!("{COUNT_PREFIX}{count},{members}")),
        None => Err("an actor with migrations must be stored as a JSON object; make it a struct with braces".into()),
    }
}

/// Puts the fields through the migrations that come after the first `done`.
pub fn migrate(fields: String, done: usize, migrations: &[Migration]) -> Result<String> {
    let refused = |message: String| Error::new("invalid_fields", message);
    let Some(pending) = migrations.get(done..) else {
        return Err(refused(format!(
            "the stored fields have been through migration {done}, which this version lacks; deploy one that has it, \
             and to undo it add another",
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
    for (number, migration) in (done + 1..).zip(pending) {
        migration(&mut stored).map_err(|error| {
            refused(format!(
                "migration {number} of the fields failed ({error}); fix it, or roll back"
            ))
        })?;
    }
    Ok(Tree::Object(stored.0).to_string())
}
