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
    /// A union of two or more types, none of which is a union or `Any`.
    Union(Vec<Type>),
    /// A reference to one of the declarations.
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
    pub ty: Type,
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
    /// Any other input, which only a flow can have.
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
    /// The name of the client's method, in kebab-case.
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

/// A step of the depth-first search in [`break_cycles`], with the index of a declaration.
enum Visit {
    Enter(usize),
    Leave(usize),
}

/// Replaces with `Any` each alias that refers to itself, as `A = A | B` does. No type checker
/// accepts such an alias.
pub fn break_cycles(declarations: &mut [Declaration]) {
    let indexes: HashMap<_, _> = declarations
        .iter()
        .enumerate()
        .map(|(index, declaration)| (declaration.name.clone(), index))
        .collect();
    let index_of = |choice: &Type| match choice {
        Type::Named(name) => indexes.get(name).copied(),
        _ => None,
    };
    let mut seen = HashSet::new();
    let mut ancestors = HashSet::new();
    let mut pending: Vec<_> = (0..declarations.len()).map(Visit::Enter).collect();
    while let Some(visit) = pending.pop() {
        let index = match visit {
            Visit::Enter(index) => index,
            Visit::Leave(index) => {
                ancestors.remove(&index);
                continue;
            }
        };
        if !seen.insert(index) {
            continue;
        }
        let Body::Alias(ty) = &mut declarations[index].body else {
            continue;
        };
        let next: Vec<_> = ty.choices().iter().filter_map(index_of).collect();
        let closes_cycle = |other: &usize| *other == index || ancestors.contains(other);
        if next.iter().any(closes_cycle) {
            *ty = Type::Any;
        } else {
            ancestors.insert(index);
            pending.push(Visit::Leave(index));
            pending.extend(next.into_iter().map(Visit::Enter));
        }
    }
}
