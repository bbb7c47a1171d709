//! The OpenAPI description, made from the types that each route's handler takes and returns.

use std::marker::PhantomData;

use axum::Json;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::Api;
use super::extract::{Body, Of, Path, Query, RawJson, Target, Text};
use super::problem::Problem;
use super::routes::Guard;
use super::sse::Position;
use crate::Result;
use crate::base::text;

pub struct Description {
    paths: Map<String, Value>,
    schemas: SchemaGenerator,
}

/// One route, while its handler's types describe themselves.
pub struct Operation<'a> {
    schemas: &'a mut SchemaGenerator,
    parameters: Vec<Value>,
    body: Option<Value>,
    content: Option<Value>,
}

/// What a type that a handler takes or returns adds to the description.
pub trait Described {
    fn describe(_: &mut Operation) {}
}

pub trait Signature<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! signatures {
    ($(($($argument:ident),*))*) => {$(
        impl<F, Answer, $($argument: Described),*> Signature<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> Answer,
            Answer: Future<Output: Described>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)*
                Answer::Output::describe(operation);
            }
        }
    )*};
}

signatures!(()(A)(A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));

/// An answer with a status or headers of its own, or a stream of events, whose plain body is a `T`.
pub struct Shaped<T>(Response, PhantomData<fn() -> T>);

impl<T> Shaped<T> {
    pub fn new(response: impl IntoResponse) -> Self {
        Self(response.into_response(), PhantomData)
    }
}

impl<T> IntoResponse for Shaped<T> {
    fn into_response(self) -> Response {
        self.0
    }
}

fn json_content(schema: impl serde::Serialize) -> Option<Value> {
    Some(json!({"application/json": {"schema": schema}}))
}

/// Such as `post-apps-actors-call-method`. Generated clients name their methods by it, so it rests on the route alone.
fn operation_id(method: &Method, path: &str) -> String {
    let (before, last) = path.rsplit_once('/').unwrap_or_default();
    let fixed = before
        .split('/')
        .filter(|segment| *segment != "v1" && !segment.starts_with('{'));
    let words = [method.as_str()]
        .into_iter()
        .chain(fixed)
        .chain(last.split(['{', '}', '.']));
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-")
        .to_lowercase()
}

impl Operation<'_> {
    pub fn query<T: JsonSchema>(&mut self) {
        let schema = T::json_schema(self.schemas).to_value();
        for (name, member) in schema["properties"].as_object().into_iter().flatten() {
            let required = schema["required"]
                .as_array()
                .is_some_and(|all| all.contains(&json!(name)));
            if !self
                .parameters
                .iter()
                .any(|known| known["name"] == *name && known["in"] == "query")
            {
                self.parameters.push(
                    json!({"name": name, "in": "query", "required": required, "schema": member}),
                );
            }
        }
    }

    pub fn header(&mut self, name: &str, description: &str) {
        let schema = json!({"type": "string"});
        self.parameters.push(
            json!({"name": name, "in": "header", "description": description, "schema": schema}),
        );
    }

    pub fn takes_bytes(&mut self) {
        self.body = Some(json!({"application/octet-stream": {}}));
    }
}

impl Described for State<Api> {}
impl Described for Of {}
impl Described for StatusCode {}
impl Described for http::HeaderMap {}
impl<T> Described for Path<T> {}
impl<T> Described for Target<T> {}

impl Described for Request {
    fn describe(operation: &mut Operation) {
        operation.takes_bytes();
    }
}

impl Described for Response {
    fn describe(operation: &mut Operation) {
        operation.content = Some(json!({"*/*": {}}));
    }
}

impl Described for Text {
    fn describe(operation: &mut Operation) {
        operation.body = json_content(json!({}));
    }
}

impl Described for RawJson {
    fn describe(operation: &mut Operation) {
        operation.content = json_content(json!({}));
    }
}

impl Described for Position {
    fn describe(operation: &mut Operation) {
        operation.query::<Self>();
    }
}

impl<T: JsonSchema> Described for Query<T> {
    fn describe(operation: &mut Operation) {
        operation.query::<T>();
    }
}

impl<T: JsonSchema> Described for Body<T> {
    fn describe(operation: &mut Operation) {
        operation.body = json_content(operation.schemas.subschema_for::<T>());
    }
}

impl<T: JsonSchema> Described for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.content = json_content(operation.schemas.subschema_for::<T>());
    }
}

impl<T: JsonSchema> Described for Shaped<T> {
    fn describe(operation: &mut Operation) {
        Json::<T>::describe(operation);
    }
}

impl<T: Described> Described for (StatusCode, T) {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl<T: Described> Described for Result<T> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl Default for Description {
    fn default() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self {
            paths: Map::new(),
            schemas: settings.into_generator(),
        }
    }
}

impl Description {
    pub fn add(
        &mut self,
        method: &Method,
        path: &str,
        guard: Guard,
        summary: &str,
        describe: fn(&mut Operation),
    ) {
        let names = path
            .split('/')
            .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let parameters = names
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
            .collect();
        let mut operation = Operation {
            schemas: &mut self.schemas,
            parameters,
            body: None,
            content: None,
        };
        describe(&mut operation);
        let Operation {
            parameters,
            body,
            content,
            ..
        } = operation;
        let problem = json!({"application/problem+json": {"schema": self.schemas.subschema_for::<Problem>()}});
        let mut described = json!({
            "operationId": operation_id(method, path),
            "summary": summary,
            "parameters": parameters,
            "responses": {"2XX": {"description": "Done"}, "default": {"description": "A problem", "content": problem}},
            "x-capability": match guard {
                Guard::Needs(capability) | Guard::NeedsOrTicket(capability) | Guard::Somewhere(capability) => text::variant(capability),
                Guard::Public => "public".into(),
                Guard::Signature => "signature".into(),
                Guard::AnyToken => "any-token".into(),
                Guard::ServerAdmin => "server-admin".into(),
            },
        });
        content
            .into_iter()
            .for_each(|content| described["responses"]["2XX"]["content"] = content);
        body.into_iter()
            .for_each(|content| described["requestBody"] = json!({"content": content}));
        if matches!(guard, Guard::Public | Guard::Signature) {
            described["security"] = json!([]);
        }
        self.paths.entry(path).or_insert(json!({}))[method.as_str().to_lowercase()] = described;
    }

    pub fn finish(mut self) -> String {
        let about = "Calls, sends, starts, signals, emits and firings honour `Idempotency-Key`. A list with `follow` is server-sent events.";
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Torpor", "version": env!("CARGO_PKG_VERSION"), "description": about},
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {"schemas": self.schemas.take_definitions(true), "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        })
        .to_string()
    }
}
