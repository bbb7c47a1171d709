//! A class of actors, as `parse` reads it and the generators use it.

use std::collections::BTreeMap;

use syn::{Ident, Type, parse_quote};

use crate::options::ClassOptions;

pub struct Class {
    pub ty: Type,
    pub ident: Ident,
    pub name: String,
    pub functions: Vec<Function>,
    pub options: ClassOptions,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Method,
    Alarm,
    Run,
    /// A tool without `self`. A tool with `self` is a `Method` that has the option `tool`.
    Tool,
    /// A function that a flow's node can run.
    Step,
    /// The handler of the named socket event.
    Socket(&'static str),
}

pub struct Function {
    pub role: Role,
    pub ident: Ident,
    pub name: String,
    pub docs: String,
    /// Whether it takes `&mut self`.
    pub mutates: bool,
    pub inputs: Vec<Input>,
    pub output: Type,
    /// Whether it returns a `Result`.
    pub fallible: bool,
    /// The options in its attribute's parentheses, by name. An option without a value has an empty
    /// one.
    pub options: BTreeMap<String, String>,
}

pub enum Input {
    Context,
    /// A value that a socket event supplies, such as its socket.
    EventValue,
    Argument(Ident, Box<Type>),
}

impl Class {
    pub fn with_option(&self, option: &'static str) -> impl Iterator<Item = &Function> {
        self.functions
            .iter()
            .filter(move |function| function.has_option(option))
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Function> {
        self.functions
            .iter()
            .filter(move |function| function.role == role)
    }
}

impl Function {
    pub fn has_option(&self, option: &str) -> bool {
        self.options.contains_key(option)
    }

    /// The names and the types of the parameters that callers pass.
    pub fn arguments(&self) -> (Vec<&Ident>, Vec<&Type>) {
        let arguments = self.inputs.iter().filter_map(|input| match input {
            Input::Argument(name, ty) => Some((name, &**ty)),
            Input::Context | Input::EventValue => None,
        });
        arguments.unzip()
    }

    /// The type that a caller gets.
    pub fn value(&self) -> Type {
        let output = &self.output;
        if self.fallible {
            parse_quote!(<#output as ::torpor_sdk::__private::Fallible>::Value)
        } else {
            output.clone()
        }
    }
}
