//! From JSON Schemas to declarations. What a type cannot say, such as a range, is left to the server.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::AppSchema;
use super::names::{Names, pascal};
use super::shapes::{Body, Class, Declaration, Field, Input, Operation, Type, Verb, break_cycles};
use crate::blobs::digest;

/// How many schemas are followed to merge one object, or to find that two definitions are the same.
const MAX_FOLLOWED: usize = 256;
const MAX_NAME_BYTES: usize = 96;

struct Reader {
    names: Names,
    declarations: Vec<Declaration>,
    /// Each method's schema has its own copy of a definition. This has their one name, by a digest of their content.
    shared: HashMap<String, String>,
}

/// Reads one schema. Named types are queued, so recursion is no deeper than the JSON is.
struct Walk<'a> {
    reader: &'a mut Reader,
    root: &'a Value,
    /// By the schemas that a type is made of.
    named: HashMap<Vec<*const Value>, String>,
    pending: VecDeque<(String, Vec<&'a Value>)>,
}

/// An app's classes, and the types that they need. No name among them is one of `names`.
pub fn read(app: &AppSchema, mut names: Names) -> (Vec<Class>, Vec<Declaration>) {
    let class = |wire_name: &String| {
        let name = names.claim(&format!("{}Actor", pascal(wire_name)));
        Class {
            wire_name: wire_name.clone(),
            name,
            operations: Vec::new(),
        }
    };
    let mut classes: Vec<_> = app.classes.keys().map(class).collect();
    let mut reader = Reader {
        names,
        declarations: Vec::new(),
        shared: HashMap::new(),
    };
    for (class, info) in classes.iter_mut().zip(app.classes.values()) {
        let methods = info
            .methods
            .iter()
            .map(|method| (&[Verb::Call, Verb::Send][..], method));
        let runs = info
            .runs
            .iter()
            .filter(|(name, _)| info.inbox.as_ref() != Some(name));
        for (verbs, (name, signature)) in methods.chain(runs.map(|run| (&[Verb::Start][..], run))) {
            let stem = pascal(&format!("{}-{name}", class.wire_name));
            let input = reader.input(&signature.input, &format!("{stem}Input"));
            let output = reader.whole(&signature.output, &format!("{stem}Output"));
            class.operations.extend(verbs.iter().map(|verb| Operation {
                verb: *verb,
                wire_name: name.clone(),
                description: signature.description.clone(),
                input: input.clone(),
                output: output.clone(),
            }));
        }
        // Methods have the first choice of names.
        class
            .operations
            .sort_by_key(|operation| operation.verb as u8);
    }
    break_cycles(&mut reader.declarations);
    (classes, reader.declarations)
}

impl Reader {
    fn input(&mut self, schema: &Value, hint: &str) -> Input {
        let takes_nothing =
            schema["properties"].is_object() || schema["additionalProperties"] == false;
        if takes_nothing
            && !has_properties(schema)
            && !refers_on(schema)
            && choices(schema).is_none()
        {
            return Input::Nothing;
        }
        let first = self.declarations.len();
        let of = self.whole(schema, hint);
        match self.declarations.get(first) {
            Some(Declaration {
                name,
                body:
                    Body::Record {
                        fields,
                        is_open: false,
                    },
                ..
            }) => Input::Record {
                name: name.clone(),
                fields: fields.iter().map(|field| field.name.clone()).collect(),
                is_optional: !fields.iter().any(|field| field.is_required),
            },
            _ => Input::Other(of),
        }
    }

    /// If it gets a name, that is the next declaration.
    fn whole(&mut self, root: &Value, hint: &str) -> Type {
        let is_scalar = kinds(root)
            .iter()
            .all(|kind| !matches!(*kind, "array" | "object"))
            && !refers_on(root)
            && choices(root).is_none();
        let mut walk = Walk {
            reader: self,
            root,
            named: HashMap::new(),
            pending: VecDeque::new(),
        };
        let of = if is_scalar {
            walk.of(&[root], hint)
        } else {
            walk.name(vec![root], hint)
        };
        while let Some((name, parts)) = walk.pending.pop_front() {
            walk.declare(name, &parts);
        }
        of
    }
}

impl<'a> Walk<'a> {
    /// The type of what fits all of `parts`. The first is the schema; the others are objects that it is a variant of.
    fn of(&mut self, parts: &[&'a Value], hint: &str) -> Type {
        let schema = parts[0];
        if let Some(values) = schema
            .get("const")
            .map(std::slice::from_ref)
            .or(list(&schema["enum"]))
        {
            return Type::union(values.iter().map(literal));
        }
        if let Some(choices) = choices(schema) {
            let bases: Vec<_> = parts
                .iter()
                .copied()
                .filter(|part| has_properties(part))
                .collect();
            let variant = |choice| {
                self.of(
                    &[&[choice], &bases[..]].concat(),
                    &format!("{hint}{}", tag(choice)),
                )
            };
            return Type::union(choices.iter().map(variant));
        }
        if !self.is_merged(parts) {
            if let Some(target) = self.target(schema) {
                return self.reference(&schema["$ref"], target, hint);
            }
            if let Some([only]) = list(&schema["allOf"]) {
                return self.of(&[only], hint);
            }
        }
        let kinds = if self.is_record(parts) {
            vec!["object"]
        } else {
            kinds(schema)
        };
        Type::union(kinds.into_iter().map(|kind| match kind {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "integer"
                if matches!(
                    schema["format"].as_str(),
                    Some("bigint" | "int128" | "uint128")
                ) =>
            {
                Type::BigInteger
            }
            "integer" => Type::Integer,
            "number" => Type::Number,
            "string" => Type::String,
            "array" => self.array(schema, hint),
            "object" if self.is_merged(parts) => self.object(parts, hint),
            "object" => self.map(schema, hint),
            _ => Type::Any,
        }))
    }

    fn array(&mut self, schema: &'a Value, hint: &str) -> Type {
        let hint = format!("{hint}Item");
        let fixed = list(&schema["prefixItems"]).unwrap_or_default();
        let rest = &schema["items"];
        let mut items: Vec<_> = fixed.iter().map(|item| self.of(&[item], &hint)).collect();
        if schema["maxItems"] != fixed.len() && rest != false {
            items.push(self.of(&[rest], &hint));
        } else if !items.is_empty() && schema["minItems"] == fixed.len() {
            return Type::Tuple(items);
        }
        Type::Array(Type::union(items).into())
    }

    fn map(&mut self, schema: &'a Value, hint: &str) -> Type {
        let patterned = schema["patternProperties"]
            .as_object()
            .into_iter()
            .flat_map(|patterns| patterns.values());
        let values = patterned
            .chain(Some(&schema["additionalProperties"]).filter(|others| **others != false));
        Type::Map(
            Type::union(values.map(|value| self.of(&[value], &format!("{hint}Value")))).into(),
        )
    }

    /// A record. It is named apart from its schema, which may allow other types too.
    fn object(&mut self, parts: &[&'a Value], hint: &str) -> Type {
        static OBJECT: Value = Value::Null;
        if self.is_record(parts) {
            self.name(parts.to_vec(), hint)
        } else {
            self.name([&[&OBJECT], parts].concat(), hint)
        }
    }

    fn target(&self, schema: &Value) -> Option<&'a Value> {
        self.root.pointer(
            &percent_decode_str(schema["$ref"].as_str()?.strip_prefix('#')?)
                .decode_utf8()
                .ok()?,
        )
    }

    fn reference(&mut self, pointer: &Value, target: &'a Value, hint: &str) -> Type {
        if let Some(name) = self.named.get(&[std::ptr::from_ref(target)][..]) {
            return Type::Named(name.clone());
        }
        let content = self.content(pointer, target);
        let name = match content
            .as_ref()
            .and_then(|content| self.reader.shared.get(content))
        {
            Some(name) => name.clone(),
            None => {
                let own = pascal(
                    pointer
                        .as_str()
                        .unwrap_or_default()
                        .rsplit('/')
                        .next()
                        .unwrap_or_default(),
                );
                self.enqueue(vec![target], if own.is_empty() { hint } else { &own })
            }
        };
        self.reader
            .shared
            .extend(content.map(|content| (content, name.clone())));
        self.named
            .insert(vec![std::ptr::from_ref(target)], name.clone());
        Type::Named(name)
    }

    /// A digest of a definition with all that it refers to, unless that is too much.
    fn content(&self, pointer: &Value, target: &'a Value) -> Option<String> {
        let mut reached = BTreeMap::from([(pointer.to_string(), target)]);
        let mut pending = vec![target];
        while let Some(value) = pending.pop() {
            if let Some(next) = self.target(value)
                && reached.insert(value["$ref"].to_string(), next).is_none()
            {
                pending.push(next);
            }
            if reached.len() > MAX_FOLLOWED {
                return None;
            }
            pending.extend(
                value
                    .as_object()
                    .into_iter()
                    .flat_map(|members| members.values()),
            );
            pending.extend(list(value).unwrap_or_default());
        }
        serde_json::to_vec(&(pointer, reached))
            .ok()
            .map(|json| digest(&json))
    }

    fn name(&mut self, parts: Vec<&'a Value>, hint: &str) -> Type {
        let key: Vec<_> = parts.iter().map(|part| std::ptr::from_ref(*part)).collect();
        let name = self
            .named
            .get(&key)
            .cloned()
            .unwrap_or_else(|| self.enqueue(parts, hint));
        self.named.insert(key, name.clone());
        Type::Named(name)
    }

    fn enqueue(&mut self, parts: Vec<&'a Value>, hint: &str) -> String {
        let name = self
            .reader
            .names
            .claim(&hint[..hint.len().min(MAX_NAME_BYTES)]);
        self.pending.push_back((name.clone(), parts));
        name
    }

    /// `parts`, and all that they take in by `$ref` and `allOf`.
    fn merged(&self, parts: &[&'a Value]) -> Vec<&'a Value> {
        let mut merged = Vec::<&Value>::new();
        let mut pending = VecDeque::from(parts.to_vec());
        while let Some(part) = pending.pop_front().filter(|_| merged.len() < MAX_FOLLOWED) {
            if !merged.iter().any(|known| std::ptr::eq(*known, part)) {
                merged.push(part);
                pending.extend(
                    self.target(part)
                        .into_iter()
                        .chain(list(&part["allOf"]).unwrap_or_default()),
                );
            }
        }
        merged
    }

    /// Whether they have properties, other than by merely standing for one other schema.
    fn is_merged(&self, parts: &[&'a Value]) -> bool {
        let is_several = list(&parts[0]["allOf"]).is_some_and(|all| all.len() > 1);
        parts.iter().any(|part| has_properties(part))
            || (is_several && self.merged(parts).into_iter().any(has_properties))
    }

    /// Whether only an object with properties fits.
    fn is_record(&self, parts: &[&'a Value]) -> bool {
        let is_plain = choices(parts[0]).is_none()
            && ["const", "enum"]
                .iter()
                .all(|key| parts[0].get(key).is_none());
        is_plain && kinds(parts[0]).iter().all(|kind| *kind == "object") && self.is_merged(parts)
    }

    fn declare(&mut self, name: String, parts: &[&'a Value]) {
        let body = if self.is_record(parts) {
            self.record(parts, &name)
        } else {
            Body::Alias(self.of(parts, &name))
        };
        self.reader.declarations.push(Declaration {
            name,
            description: description(parts[0]),
            body,
        });
    }

    fn record(&mut self, parts: &[&'a Value], name: &str) -> Body {
        let merged = self.merged(parts);
        let required = merged
            .iter()
            .flat_map(|part| list(&part["required"]).unwrap_or_default());
        let required: HashSet<_> = required.filter_map(Value::as_str).collect();
        let mut properties = BTreeMap::new();
        for (key, schema) in merged
            .iter()
            .filter_map(|part| part["properties"].as_object())
            .flatten()
        {
            properties.entry(key).or_insert(schema);
        }
        let field = |(key, schema): (&String, &'a Value)| Field {
            name: key.clone(),
            description: description(schema),
            of: self.of(&[schema], &format!("{name}{}", pascal(key))),
            is_required: required.contains(key.as_str()),
        };
        let is_open = |part: &&Value| {
            part.get("additionalProperties")
                .is_some_and(|others| others != false)
        };
        Body::Record {
            is_open: merged.iter().any(is_open),
            fields: properties.into_iter().map(field).collect(),
        }
    }
}

fn list(value: &Value) -> Option<&[Value]> {
    value.as_array().map(Vec::as_slice)
}

fn description(schema: &Value) -> String {
    schema["description"].as_str().unwrap_or_default().into()
}

fn has_properties(schema: &Value) -> bool {
    schema["properties"]
        .as_object()
        .is_some_and(|properties| !properties.is_empty())
}

fn refers_on(schema: &Value) -> bool {
    schema.get("$ref").is_some() || schema.get("allOf").is_some()
}

fn choices(schema: &Value) -> Option<&[Value]> {
    list(&schema["oneOf"]).or(list(&schema["anyOf"]))
}

/// Its `type`s, each once, or else the one that its keywords imply.
fn kinds(schema: &Value) -> Vec<&str> {
    let named = list(&schema["type"]).unwrap_or(std::slice::from_ref(&schema["type"]));
    let mut seen = HashSet::new();
    match named
        .iter()
        .filter_map(Value::as_str)
        .filter(|kind| seen.insert(*kind))
        .collect::<Vec<_>>()
    {
        named if !named.is_empty() => named,
        _ if has_properties(schema) => vec!["object"],
        _ if schema.get("items").or(schema.get("prefixItems")).is_some() => vec!["array"],
        none => none,
    }
}

fn literal(value: &Value) -> Type {
    match value {
        Value::Null => Type::Null,
        Value::Array(_) | Value::Object(_) => Type::Any,
        scalar => Type::Literal(scalar.clone()),
    }
}

/// What tells a variant from the others: the value of its tag, or the name of its only property.
fn tag(variant: &Value) -> String {
    let properties: Vec<_> = variant["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .collect();
    let constant = properties
        .iter()
        .find_map(|(_, schema)| match list(&schema["enum"]) {
            Some([only]) => only.as_str(),
            _ => schema["const"].as_str(),
        });
    match (constant, properties.as_slice()) {
        (Some(tag), _) => pascal(tag),
        (None, [(only, _)]) => pascal(only),
        _ => "Variant".into(),
    }
}
