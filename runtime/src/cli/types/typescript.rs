//! Writes a TypeScript client.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::names::{Names, is_identifier, lines, pascal, quoted};
use super::shapes::{Body, Class, Declaration, Input, Operation, Type, Verb};
use super::{AppSchema, reader};

const HTTP_CLIENT: &str = include_str!("../clients/client.ts.in");
/// Names that a generated method must not have. `then` would make an actor look like a promise.
const RESERVED_MEMBERS: &str =
    "call send start constructor then toString toLocaleString valueOf hasOwnProperty";

pub fn client(app: &AppSchema) -> String {
    let code = HTTP_CLIENT
        .lines()
        .filter(|line| !line.trim_start().starts_with(['/', '*']));
    let names = Names::avoiding(code.chain(["Object"]));
    let (classes, declarations) = reader::read(app, names);
    let head = format!(
        "// A client of the app `{}`, written by `torpor types`. Do not edit it.\n",
        app.name
    );
    let with_bigints = declarations_with_bigints(&declarations);
    let mut parts = vec![head, HTTP_CLIENT.into()];
    parts.extend(declarations.iter().map(render_declaration));
    for class in &classes {
        parts.push(render_class(&app.name, class, &with_bigints));
    }
    parts.join("\n")
}

/// The types that `ty` is made of, without following names.
fn leaves(ty: &Type) -> Vec<&Type> {
    match ty {
        Type::Array(inner) | Type::Map(inner) => leaves(inner),
        Type::Tuple(parts) | Type::Union(parts) => parts.iter().flat_map(leaves).collect(),
        leaf => vec![leaf],
    }
}

/// The names of the declarations that can contain a bigint, at any depth.
fn declarations_with_bigints(declarations: &[Declaration]) -> HashSet<&str> {
    let mut pending = Vec::new();
    let mut users = HashMap::<&str, Vec<&str>>::new();
    for Declaration { name, body, .. } in declarations {
        let parts = match body {
            Body::Alias(ty) => leaves(ty),
            Body::Record { is_open: true, .. } => vec![&Type::Any],
            Body::Record { fields, .. } => {
                fields.iter().flat_map(|field| leaves(&field.ty)).collect()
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
    // An unescaped `@` could start a directive to the compiler.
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

fn render_type(ty: &Type) -> String {
    let joined = |types: &[Type], separator: &str| {
        types
            .iter()
            .map(render_type)
            .collect::<Vec<_>>()
            .join(separator)
    };
    match ty {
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
            format!("({})[]", render_type(item))
        }
        Type::Array(item) => format!("{}[]", render_type(item)),
        Type::Tuple(items) => format!("[{}]", joined(items, ", ")),
        // Unlike a `Record`, this can contain itself.
        Type::Map(value) => format!("{{ [key: string]: {} }}", render_type(value)),
        Type::Union(choices) => joined(choices, " | "),
        Type::Named(name) => name.clone(),
    }
}

fn render_declaration(declaration: &Declaration) -> String {
    let Declaration {
        name,
        description,
        body,
    } = declaration;
    let mut code = comment(description, "");
    match body {
        Body::Alias(ty) => code + &format!("export type {name} = {};\n", render_type(ty)),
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
                    render_type(&field.ty)
                );
            }
            if *is_open {
                code += "  [other: string]: unknown;\n";
            }
            code + "}\n"
        }
    }
}

fn render_class(app: &str, class: &Class, with_bigints: &HashSet<&str>) -> String {
    let Class {
        wire_name,
        name,
        operations,
    } = class;
    let mut members = Names::avoiding([RESERVED_MEMBERS]);
    let methods: String = operations
        .iter()
        .map(|operation| render_method(operation, &mut members, with_bigints))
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

fn render_method(
    operation: &Operation,
    members: &mut Names,
    with_bigints: &HashSet<&str>,
) -> String {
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
        Input::Other(ty) => (format!("args: {}, ", render_type(ty)), "args"),
    };
    let (description, result) = match verb {
        Verb::Call => (description.clone(), render_type(output)),
        Verb::Send => (
            format!("Puts a call of `{wire_name}` in the inbox."),
            "void".into(),
        ),
        Verb::Start => (description.clone(), format!("Run<{}>", render_type(output))),
    };
    let can_be_bigint = |part: &Type| match part {
        Type::Named(name) => with_bigints.contains(name.as_str()),
        other => matches!(other, Type::Any | Type::BigInteger),
    };
    let allows_bigints = *verb == Verb::Send || leaves(output).into_iter().any(can_be_bigint);
    let options = if allows_bigints {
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
