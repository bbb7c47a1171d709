//! JSON as a tree that loses nothing: members keep their order, and numbers their digits.

use std::fmt::{self, Display};

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

#[derive(Clone)]
pub enum Tree {
    Object(Vec<Member>),
    Array(Vec<Tree>),
    /// Any other value, as it was written.
    Text(String),
}

#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub value: Tree,
    /// Whether the type that read the object has no field for this member.
    pub is_unknown: bool,
}

impl Tree {
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        let json = json.trim();
        if json.starts_with('{') {
            let mut reader = serde_json::Deserializer::from_str(json);
            let mut members = Vec::new();
            for (name, raw) in reader.deserialize_map(MembersInOrder)? {
                members.push(Member {
                    name,
                    value: Self::parse(raw.get())?,
                    is_unknown: false,
                });
            }
            Ok(Self::Object(members))
        } else if json.starts_with('[') {
            let mut items = Vec::new();
            for raw in serde_json::from_str::<Vec<&RawValue>>(json)? {
                items.push(Self::parse(raw.get())?);
            }
            Ok(Self::Array(items))
        } else {
            let raw: &RawValue = serde_json::from_str(json)?;
            Ok(Self::Text(raw.get().into()))
        }
    }

    /// A text that is equal for two trees if their known parts are, whatever the order of their
    /// members.
    pub fn known_content(&self) -> String {
        match self {
            Self::Object(members) => {
                let known = members.iter().filter(|member| !member.is_unknown);
                let mut parts: Vec<_> = known
                    .map(|member| format!("{:?}:{}", member.name, member.value.known_content()))
                    .collect();
                parts.sort();
                format!("{{{}}}", parts.join(","))
            }
            Self::Array(items) => {
                let parts: Vec<_> = items.iter().map(Self::known_content).collect();
                format!("[{}]", parts.join(","))
            }
            Self::Text(text) => text.clone(),
        }
    }

    /// How many known members it has, at all depths.
    pub fn count_known(&self) -> usize {
        match self {
            Self::Object(members) => members
                .iter()
                .filter(|member| !member.is_unknown)
                .map(|member| 1 + member.value.count_known())
                .sum(),
            Self::Array(items) => items.iter().map(Self::count_known).sum(),
            Self::Text(_) => 0,
        }
    }

    pub fn has_unknown(&self) -> bool {
        match self {
            Self::Object(members) => members
                .iter()
                .any(|member| member.is_unknown || member.value.has_unknown()),
            Self::Array(items) => items.iter().any(Self::has_unknown),
            Self::Text(_) => false,
        }
    }
}

/// Writes compact JSON, with the unknown members.
impl Display for Tree {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let separator = |index: usize| if index == 0 { "" } else { "," };
        match self {
            Self::Object(members) => {
                out.write_str("{")?;
                for (index, member) in members.iter().enumerate() {
                    let name = Value::from(member.name.as_str());
                    write!(out, "{}{name}:{}", separator(index), member.value)?;
                }
                out.write_str("}")
            }
            Self::Array(items) => {
                out.write_str("[")?;
                for (index, item) in items.iter().enumerate() {
                    write!(out, "{}{item}", separator(index))?;
                }
                out.write_str("]")
            }
            Self::Text(text) => out.write_str(text),
        }
    }
}

struct MembersInOrder;

impl<'de> Visitor<'de> for MembersInOrder {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
