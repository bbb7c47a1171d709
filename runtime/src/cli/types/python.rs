//! Writes a Python client.

use serde_json::Value;

use super::names::{Names, lines, quoted};
use super::shapes::{Body, Class, Declaration, Input, Operation, Type, Verb};
use super::{AppSchema, reader};

const HTTP_CLIENT: &str = include_str!("../clients/client.py.in");
const IMPORTS: &str = "from typing import Literal, NotRequired, TypeAlias, TypedDict, Unpack, cast  # noqa: E402, F401\n";
/// Keywords, the members of `Actor`, and the types in signatures, which a method of that name would hide.
const RESERVED_MEMBERS: &str = "\
    and as assert async await break class continue def del elif else except finally for from global if import in is \
    lambda nonlocal not or pass raise return try while with yield call send start bool float int object str";
/// An argument of such a name cannot be a keyword argument.
const OWN_PARAMETERS: [&str; 2] = ["self", "idempotency_key"];

pub fn client(app: &AppSchema) -> String {
    let code = HTTP_CLIENT.split("\"\"\"").step_by(2).flat_map(str::lines);
    let code = code.filter(|line| !line.trim_start().starts_with('#'));
    let (classes, declarations) =
        reader::read(app, Names::avoiding(code.chain([IMPORTS, "True False"])));
    let head = format!(
        "# A client of the app `{}`, written by `torpor types`. Do not edit it.\n",
        app.name
    );
    let own = declarations
        .iter()
        .map(declaration)
        .chain(classes.iter().map(|one| class(&app.name, one)));
    [head + HTTP_CLIENT, IMPORTS.into()]
        .into_iter()
        .chain(own)
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// After a plain `#` could come an order to a type checker.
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

fn written(of: &Type) -> String {
    match of {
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
        Type::Array(item) => format!("list[{}]", written(item)),
        // JSON is read as lists, so `tuple` would be untrue.
        Type::Tuple(items) => format!("list[{}]", written(&Type::union(items.clone()))),
        Type::Map(value) => format!("dict[str, {}]", written(value)),
        Type::Union(choices) => choices.iter().map(written).collect::<Vec<_>>().join(" | "),
        Type::Named(name) => name.clone(),
    }
}

/// In quotes, so that it can name what is declared later.
fn deferred(of: &Type) -> String {
    quoted(&written(of), '"')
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
        Body::Alias(of) => code + &format!("{name}: TypeAlias = {}\n", deferred(of)),
        // This form of `TypedDict` takes any key.
        Body::Record { fields, .. } => {
            code += &format!("{name} = TypedDict(\"{name}\", {{\n");
            for field in fields {
                let of = if field.is_required {
                    deferred(&field.of)
                } else {
                    format!("NotRequired[{}]", deferred(&field.of))
                };
                code += &format!(
                    "{}    {}: {of},\n",
                    comment(&field.description, "    "),
                    quoted(&field.name, '"')
                );
            }
            code + "})\n"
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
) -> String {
    let mut members = Names::avoiding([RESERVED_MEMBERS]);
    let methods: String = operations
        .iter()
        .map(|operation| method(operation, &mut members))
        .collect();
    format!(
        "class {name}(Actor):\n    \
           \"\"\"An actor of the class `{wire_name}`.\"\"\"\n\n    \
           def __init__(self, client: Client, name: str, app: str = \"{app}\") -> None:\n        \
             super().__init__(client, app, \"{wire_name}\", name)\n\
         {methods}"
    )
}

fn method(operation: &Operation, members: &mut Names) -> String {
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
        Input::Record { name, fields, .. }
            if !fields
                .iter()
                .any(|field| OWN_PARAMETERS.contains(&field.as_str())) =>
        {
            (format!("{key}, **arguments: Unpack[{name}]"), "arguments")
        }
        Input::Record { name, .. } => (format!("arguments: {name}, {key}"), "arguments"),
        Input::Other(Type::Any) => (format!("arguments: Any = None, {key}"), "arguments"),
        Input::Other(of) => (
            format!("arguments: {}, {key}", written(of)),
            "cast(Any, arguments)",
        ),
    };
    let (description, result) = match verb {
        Verb::Call => (description.clone(), written(output)),
        Verb::Send => (
            format!("Puts a call of `{wire_name}` in the inbox."),
            "None".into(),
        ),
        Verb::Start => (description.clone(), format!("Run[{}]", written(output))),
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
