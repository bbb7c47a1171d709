//! Writes a TypeScript client.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::names::{Names, is_identifier, lines, pascal, quoted};
use super::shapes::{Body, Class, Declaration, Input, Operation, Type, Verb};
use super::{AppSchema, reader};

const HTTP_CLIENT: &str = include_str!("../clients/client.ts.in");
/// `then` would make an actor pass for a promise.
const RESERVED_MEMBERS: &str =
    "call send start constructor then toString toLocaleString valueOf hasOwnProperty";

pub fn client(app: &AppSchema) -> String {
    let code = HTTP_CLIENT
        .lines()
        .filter(|line| !line.trim_start().starts_with(['/', '*']));
    let (classes, declarations) = reader::read(app, Names::avoiding(code.chain(["Object"])));
    let head = format!(
        "// A client of the app `{}`, written by `torpor types`. Do not edit it.\n",
        app.name
    );
    let with_bigints = declarations_with_bigints(&declarations);
    let own = declarations.iter().map(declaration).chain(
        classes
            .iter()
            .map(|one| class(&app.name, one, &with_bigints)),
    );
    [head, HTTP_CLIENT.into()]
        .into_iter()
        .chain(own)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The types that `of` is made of, without following names.
fn leaves(of: &Type) -> Vec<&Type> {
    match of {
        Type::Array(inner) | Type::Map(inner) => leaves(inner),
        Type::Tuple(parts) | Type::Union(parts) => parts.iter().flat_map(leaves).collect(),
        leaf => vec![leaf],
    }
}

/// The names of the declarations that have a place for a bigint, at any depth.
fn declarations_with_bigints(declarations: &[Declaration]) -> HashSet<&str> {
    let mut pending = Vec::new();
    let mut users = HashMap::<&str, Vec<&str>>::new();
    for Declaration { name, body, .. } in declarations {
        let parts = match body {
            Body::Alias(of) => leaves(of),
            Body::Record { is_open: true, .. } => vec![&Type::Any],
            Body::Record { fields, .. } => {
                fields.iter().flat_map(|field| leaves(&field.of)).collect()
            }
        };
        for part in parts {
            match part {
                Type::Any | Type::BigInteger => pending.push(name.as_str()),
                Type::Named(used) => users.entry(used).or_default().push(name),
                _ => {}
            }
        }
    }
    let mut found = HashSet::new();
    while let Some(name) = pending.pop() {
        found.insert(name);
        pending.extend(users.remove(name).unwrap_or_default());
    }
    found
}

fn comment(text: &str, indent: &str) -> String {
    // After `@` could come an order to the compiler.
    let lines: Vec<_> = lines(text)
        .iter()
        .map(|line| line.replace("*/", "*\\/").replace('@', "\\@"))
        .collect();
    match lines.as_slice() {
        [] => String::new(),
        [line] => format!("{indent}/** {line} */\n"),
        _ => {
            let body: String = lines
                .iter()
                .map(|line| format!("{indent} * {line}").trim_end().to_owned() + "\n")
                .collect();
            format!("{indent}/**\n{body}{indent} */\n")
        }
    }
}

fn written(of: &Type) -> String {
    let joined =
        |types: &[Type], between: &str| types.iter().map(written).collect::<Vec<_>>().join(between);
    match of {
        Type::Any => "unknown".into(),
        Type::Null => "null".into(),
        Type::Boolean => "boolean".into(),
        Type::Integer | Type::Number => "number".into(),
        Type::BigInteger => "number | bigint".into(),
        Type::String => "string".into(),
        Type::Literal(Value::String(text)) => quoted(text, '"'),
        Type::Literal(other) => other.to_string(),
        Type::Array(item)
            if matches!(**item, Type::Union(_) | Type::Literal(_) | Type::BigInteger) =>
        {
            format!("({})[]", written(item))
        }
        Type::Array(item) => format!("{}[]", written(item)),
        Type::Tuple(items) => format!("[{}]", joined(items, ", ")),
        // Unlike a `Record`, this can contain itself.
        Type::Map(value) => format!("{{ [key: string]: {} }}", written(value)),
        Type::Union(choices) => joined(choices, " | "),
        Type::Named(name) => name.clone(),
    }
}

fn declaration(
    Declaration {
        name,
        description,
        body,
    }: &Declaration,
) -> String {
    let mut code = comment(description, "");
    match body {
        Body::Alias(of) => code + &format!("export type {name} = {};\n", written(of)),
        Body::Record { fields, is_open } => {
            code += &format!("export interface {name} {{\n");
            for field in fields {
                let key = if is_identifier(&field.name) {
                    field.name.clone()
                } else {
                    quoted(&field.name, '"')
                };
                let mark = if field.is_required { "" } else { "?" };
                code += &format!(
                    "{}  {key}{mark}: {};\n",
                    comment(&field.description, "  "),
                    written(&field.of)
                );
            }
            code + if *is_open {
                "  [other: string]: unknown;\n}\n"
            } else {
                "}\n"
            }
        }
    }
}

fn class(
    app: &str,
    Class {
        wire_name,
        name,
        operations,
    }: &Class,
    with_bigints: &HashSet<&str>,
) -> String {
    let mut members = Names::avoiding([RESERVED_MEMBERS]);
    let methods: String = operations
        .iter()
        .map(|operation| method(operation, &mut members, with_bigints))
        .collect();
    format!(
        "/** An actor of the class `{wire_name}`. */\n\
         export class {name} extends Actor {{\n  \
           constructor(client: Client, name: string, app: string = \"{app}\") {{\n    \
             super(client, app, \"{wire_name}\", name);\n  \
           }}\n\
         {methods}}}\n"
    )
}

fn method(operation: &Operation, members: &mut Names, with_bigints: &HashSet<&str>) -> String {
    let Operation {
        verb,
        wire_name,
        description,
        input,
        output,
    } = operation;
    let name = pascal(&operation.name());
    let name = members.claim(&(name[..1].to_ascii_lowercase() + &name[1..]));
    let (parameter, argument) = match input {
        Input::Nothing => (String::new(), "{}"),
        Input::Record {
            name,
            is_optional: true,
            ..
        } => (format!("args: {name} = {{}}, "), "args"),
        Input::Record { name, .. } => (format!("args: {name}, "), "args"),
        Input::Other(Type::Any) => ("args: unknown = {}, ".into(), "args"),
        Input::Other(of) => (format!("args: {}, ", written(of)), "args"),
    };
    let (description, result) = match verb {
        Verb::Call => (description.clone(), written(output)),
        Verb::Send => (
            format!("Puts a call of `{wire_name}` in the inbox."),
            "void".into(),
        ),
        Verb::Start => (description.clone(), format!("Run<{}>", written(output))),
    };
    let can_be_bigint = |part: &Type| match part {
        Type::Named(name) => with_bigints.contains(name.as_str()),
        other => matches!(other, Type::Any | Type::BigInteger),
    };
    let is_exact_as_typed = *verb == Verb::Send || leaves(output).into_iter().any(can_be_bigint);
    let options = if is_exact_as_typed {
        "options"
    } else {
        "{ bigints: false, ...options }"
    };
    format!(
        "\n{}  {name}({parameter}options?: RequestOptions): Promise<{result}> {{\n    \
           return this.{}(\"{wire_name}\", {argument}, {options});\n  \
         }}\n",
        comment(&description, "  "),
        verb.name(),
    )
}
