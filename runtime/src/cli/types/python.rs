//! Writes a Python client.

use serde_json::Value;

use super::names::{Names, lines, quoted};
use super::shapes::{Body, Class, Declaration, Input, Operation, Type, Verb};
use super::{AppSchema, reader};

const HTTP_CLIENT: &str = include_str!("../clients/client.py.in");
const IMPORTS: &str = "from typing import Literal, NotRequired, TypeAlias, TypedDict, Unpack, \
                       cast  # noqa: E402, F401\n";
/// Keywords, the members of `Actor`, and the types in signatures, which a method of that name would
/// hide.
const RESERVED_MEMBERS: &str = "\
    and as assert async await break class continue def del elif else except finally for from \
    global if import in is lambda nonlocal not or pass raise return try while with yield call \
    send start bool float int object str";
/// The parameters that every method has. An argument with one of these names cannot be a keyword
/// argument.
const OWN_PARAMETERS: [&str; 2] = ["self", "idempotency_key"];

pub fn client(app: &AppSchema) -> String {
    // Splitting at the triple quotes puts the docstrings in the odd pieces.
    let code = HTTP_CLIENT
        .split("\"\"\"")
        .step_by(2)
        .flat_map(str::lines)
        .filter(|line| !line.trim_start().starts_with('#'));
    let names = Names::avoiding(code.chain([IMPORTS, "True False"]));
    let (classes, declarations) = reader::read(app, names);
    let head = format!(
        "# A client of the app `{}`, written by `torpor types`. Do not edit it.\n",
        app.name
    );
    let mut parts = vec![head + HTTP_CLIENT, IMPORTS.into()];
    parts.extend(declarations.iter().map(render_declaration));
    parts.extend(classes.iter().map(|class| render_class(&app.name, class)));
    parts.join("\n\n")
}

/// Renders `#:` comments. After a plain `#`, the text could be a directive to a type checker.
fn comment(text: &str, indent: &str) -> String {
    lines(text)
        .iter()
        .map(|line| format!("{indent}#: {line}").trim_end().to_owned() + "\n")
        .collect()
}

fn docstring(text: &str) -> String {
    let escaped = |line: &String| line.replace('\\', "\\\\").replace('"', "\\\"");
    let text = lines(text)
        .iter()
        .map(escaped)
        .collect::<Vec<_>>()
        .join("\n        ")
        .replace("        \n", "\n");
    if text.is_empty() {
        text
    } else {
        format!("        \"\"\"{text}\"\"\"\n")
    }
}

fn render_type(ty: &Type) -> String {
    match ty {
        Type::Any => "Any".into(),
        Type::Null => "None".into(),
        Type::Boolean => "bool".into(),
        Type::Integer | Type::BigInteger => "int".into(),
        Type::Number => "float".into(),
        Type::String => "str".into(),
        Type::Literal(Value::String(text)) => format!("Literal[{}]", quoted(text, '\'')),
        Type::Literal(Value::Bool(true)) => "Literal[True]".into(),
        Type::Literal(Value::Bool(false)) => "Literal[False]".into(),
        Type::Literal(number) if number.is_f64() => "float".into(),
        Type::Literal(number) => format!("Literal[{number}]"),
        Type::Array(item) => format!("list[{}]", render_type(item)),
        // JSON is read as lists, so `tuple` would be untrue.
        Type::Tuple(items) => format!("list[{}]", render_type(&Type::union(items.clone()))),
        Type::Map(value) => format!("dict[str, {}]", render_type(value)),
        Type::Union(choices) => choices
            .iter()
            .map(render_type)
            .collect::<Vec<_>>()
            .join(" | "),
        Type::Named(name) => name.clone(),
    }
}

/// A type in quotes, so that it can refer to later declarations.
fn forward_reference(ty: &Type) -> String {
    quoted(&render_type(ty), '"')
}

fn render_declaration(declaration: &Declaration) -> String {
    let Declaration {
        name,
        description,
        body,
    } = declaration;
    let mut code = comment(description, "");
    match body {
        Body::Alias(ty) => code + &format!("{name}: TypeAlias = {}\n", forward_reference(ty)),
        // This form of `TypedDict` takes any key.
        Body::Record { fields, .. } => {
            code += &format!("{name} = TypedDict(\"{name}\", {{\n");
            for field in fields {
                let ty = if field.is_required {
                    forward_reference(&field.ty)
                } else {
                    format!("NotRequired[{}]", forward_reference(&field.ty))
                };
                code += &format!(
                    "{}    {}: {ty},\n",
                    comment(&field.description, "    "),
                    quoted(&field.name, '"')
                );
            }
            code + "})\n"
        }
    }
}

fn render_class(app: &str, class: &Class) -> String {
    let Class {
        wire_name,
        name,
        operations,
    } = class;
    let mut members = Names::avoiding([RESERVED_MEMBERS]);
    let methods: String = operations
        .iter()
        .map(|operation| render_method(operation, &mut members))
        .collect();
    format!(
        "class {name}(Actor):\n    \
           \"\"\"An actor of the class `{wire_name}`.\"\"\"\n\n    \
           def __init__(self, client: Client, name: str, app: str = \"{app}\") -> None:\n        \
             super().__init__(client, app, \"{wire_name}\", name)\n\
         {methods}"
    )
}

/// Whether all of a record's fields can be passed as keyword arguments.
fn can_be_keywords(fields: &[String]) -> bool {
    !fields
        .iter()
        .any(|field| OWN_PARAMETERS.contains(&field.as_str()))
}

fn render_method(operation: &Operation, members: &mut Names) -> String {
    let Operation {
        verb,
        wire_name,
        description,
        input,
        output,
    } = operation;
    let name = members.claim(&operation.name().replace('-', "_"));
    let key = "*, idempotency_key: str | None = None";
    let (parameters, argument) = match input {
        Input::Nothing => (key.into(), "{}"),
        Input::Record { name, fields, .. } if can_be_keywords(fields) => {
            (format!("{key}, **arguments: Unpack[{name}]"), "arguments")
        }
        Input::Record { name, .. } => (format!("arguments: {name}, {key}"), "arguments"),
        Input::Other(Type::Any) => (format!("arguments: Any = None, {key}"), "arguments"),
        Input::Other(ty) => (
            format!("arguments: {}, {key}", render_type(ty)),
            "cast(Any, arguments)",
        ),
    };
    let (description, result) = match verb {
        Verb::Call => (description.clone(), render_type(output)),
        Verb::Send => (
            format!("Puts a call of `{wire_name}` in the inbox."),
            "None".into(),
        ),
        Verb::Start => (description.clone(), format!("Run[{}]", render_type(output))),
    };
    let request = format!(
        "self.{}(\"{wire_name}\", {argument}, idempotency_key=idempotency_key)",
        verb.name()
    );
    let body = match verb {
        _ if result == "None" => request,
        Verb::Call => format!("result: {result} = {request}\n        return result"),
        _ => format!("return {request}"),
    };
    format!(
        "\n    def {name}(self, {parameters}) -> {result}:\n{}        {body}\n",
        docstring(&description)
    )
}
