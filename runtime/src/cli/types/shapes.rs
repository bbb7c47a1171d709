//! What a client declares, in terms that both languages have.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

#[derive(Clone, PartialEq)]
pub enum Type {
    Any,
    Null,
    Boolean,
    Integer,
    /// An integer that is declared to go beyond 64 bits.
    BigInteger,
    Number,
    String,
    /// A string, a number or a boolean.
    Literal(Value),
    Array(Box<Type>),
    Tuple(Vec<Type>),
    /// An object with any keys.
    Map(Box<Type>),
    /// Of two or more, none of which is a union or `Any`.
    Union(Vec<Type>),
    /// One of the declarations.
    Named(String),
}

pub struct Declaration {
    pub name: String,
    pub description: String,
    pub body: Body,
}

pub enum Body {
    Alias(Type),
    Record {
        fields: Vec<Field>,
        /// Whether its schema provides for further members.
        is_open: bool,
    },
}

pub struct Field {
    pub name: String,
    pub description: String,
    pub of: Type,
    pub is_required: bool,
}

pub struct Class {
    pub wire_name: String,
    pub name: String,
    pub operations: Vec<Operation>,
}

/// One way to invoke a method or a run handler.
pub struct Operation {
    pub verb: Verb,
    pub wire_name: String,
    pub description: String,
    pub input: Input,
    /// A scalar, a union of them, or a name.
    pub output: Type,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Call,
    Send,
    Start,
}

#[derive(Clone)]
pub enum Input {
    Nothing,
    Record {
        name: String,
        fields: Vec<String>,
        is_optional: bool,
    },
    /// Whatever else a flow takes.
    Other(Type),
}

impl Verb {
    /// The method of the HTTP client's `Actor`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Call => "call",
            Self::Send => "send",
            Self::Start => "start",
        }
    }
}

impl Operation {
    /// In kebab-case.
    pub fn name(&self) -> String {
        match self.verb {
            Verb::Call => self.wire_name.clone(),
            verb => format!("{}-{}", verb.name(), self.wire_name),
        }
    }
}

impl Type {
    pub fn union(choices: impl IntoIterator<Item = Self>) -> Self {
        let mut flat: Vec<_> = choices
            .into_iter()
            .flat_map(|choice| choice.choices().to_vec())
            .collect();
        flat.dedup();
        match flat.as_slice() {
            [only] => only.clone(),
            _ if flat.is_empty() || flat.contains(&Self::Any) => Self::Any,
            _ => Self::Union(flat),
        }
    }

    pub fn choices(&self) -> &[Self] {
        if let Self::Union(choices) = self {
            choices
        } else {
            std::slice::from_ref(self)
        }
    }
}

/// Makes `Any` of an alias that stands for itself, as `A = A | B` does, which no type checker takes.
pub fn break_cycles(declarations: &mut [Declaration]) {
    let places: HashMap<_, _> = declarations
        .iter()
        .enumerate()
        .map(|(at, one)| (one.name.clone(), at))
        .collect();
    let mut seen = HashSet::new();
    let mut open = HashSet::new();
    // A depth-first search, in which `true` marks the way back up.
    let mut pending: Vec<_> = (0..declarations.len()).map(|at| (at, false)).collect();
    while let Some((at, is_leaving)) = pending.pop() {
        if is_leaving {
            open.remove(&at);
        } else if seen.insert(at)
            && let Body::Alias(of) = &mut declarations[at].body
        {
            let place = |choice: &Type| {
                if let Type::Named(name) = choice {
                    places.get(name).copied()
                } else {
                    None
                }
            };
            let next: Vec<_> = of.choices().iter().filter_map(place).collect();
            if next
                .iter()
                .any(|other| *other == at || open.contains(other))
            {
                *of = Type::Any;
            } else {
                open.insert(at);
                pending.push((at, true));
                pending.extend(next.into_iter().map(|other| (other, false)));
            }
        }
    }
}
