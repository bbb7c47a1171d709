//! The OpenAPI description, made from the types that each route's handler takes and returns.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::Response;
use http::{Method, StatusCode};
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::Api;
use super::access::Guard;
use super::problem::Problem;
use crate::Result;
use crate::base::text;

pub struct Description {
    paths: Map<String, Value>,
    schemas: SchemaGenerator,
}

/// The description of one route, to which each of its handler's types adds.
pub struct Operation<'a> {
    schemas: &'a mut SchemaGenerator,
    parameters: Vec<Value>,
    request_content: Option<Value>,
    response_content: Option<Value>,
}

/// A type that a handler takes or returns. By default it adds nothing to the description.
pub trait Described {
    fn describe(_: &mut Operation) {}
}

/// A handler function whose arguments and result are all [`Described`].
pub trait Signature<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! signatures {
    ($(($($argument:ident),*))*) => {$(
        impl<F, Fut, $($argument: Described),*> Signature<($($argument,)*)> for F
        where
            F: FnOnce($($argument),*) -> Fut,
            Fut: Future<Output: Described>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)*
                Fut::Output::describe(operation);
            }
        }
    )*};
}

signatures!(()(A)(A, B)(A, B, C)(A, B, C, D)(A, B, C, D, E));

fn json_content(schema: impl serde::Serialize) -> Option<Value> {
    Some(json!({"application/json": {"schema": schema}}))
}

/// Makes an id such as `post-apps-actors-call-method`. Generated clients name their methods by
/// this id, so it depends on the method and the path alone.
fn operation_id(method: &Method, path: &str) -> String {
    let (parents, last) = path.rsplit_once('/').unwrap_or_default();
    let fixed_segments = parents
        .split('/')
        .filter(|segment| *segment != "v1" && !segment.starts_with('{'));
    let mut words = vec![method.as_str()];
    words.extend(fixed_segments);
    words.extend(last.split(['{', '}', '.']));
    words.retain(|word| !word.is_empty());
    words.join("-").to_lowercase()
}

fn path_parameters(path: &str) -> Vec<Value> {
    path.split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
        .map(|name| {
            json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}})
        })
        .collect()
}

/// The value of a route's `x-capability`.
fn guard_name(guard: Guard) -> String {
    match guard {
        Guard::Needs(capability)
        | Guard::NeedsOrTicket(capability)
        | Guard::Somewhere(capability) => text::variant(capability),
        Guard::Public => "public".into(),
        Guard::Signature => "signature".into(),
        Guard::AnyToken => "any-token".into(),
        Guard::ServerAdmin => "server-admin".into(),
    }
}

impl Operation<'_> {
    /// Adds each member of `T` as a query parameter, unless the route has that parameter already.
    pub fn query<T: JsonSchema>(&mut self) {
        let schema = T::json_schema(self.schemas).to_value();
        self.add_query_parameters(&schema);
    }

    fn add_query_parameters(&mut self, schema: &Value) {
        let Some(properties) = schema["properties"].as_object() else {
            return;
        };
        for (name, member) in properties {
            let is_same = |known: &Value| known["name"] == *name && known["in"] == "query";
            if self.parameters.iter().any(is_same) {
                continue;
            }
            let required = schema["required"]
                .as_array()
                .is_some_and(|all| all.contains(&json!(name)));
            self.parameters
                .push(json!({"name": name, "in": "query", "required": required, "schema": member}));
        }
    }

    pub fn header(&mut self, name: &str, description: &str) {
        self.parameters.push(json!({
            "name": name,
            "in": "header",
            "description": description,
            "schema": {"type": "string"},
        }));
    }

    pub fn takes_json<T: JsonSchema>(&mut self) {
        self.request_content = json_content(self.schemas.subschema_for::<T>());
    }

    pub fn takes_any_json(&mut self) {
        self.request_content = json_content(json!({}));
    }

    pub fn returns_json<T: JsonSchema>(&mut self) {
        self.response_content = json_content(self.schemas.subschema_for::<T>());
    }

    pub fn returns_any_json(&mut self) {
        self.response_content = json_content(json!({}));
    }
}

impl Described for State<Api> {}
impl Described for StatusCode {}
impl Described for http::HeaderMap {}

impl Described for Request {
    fn describe(operation: &mut Operation) {
        operation.request_content = Some(json!({"application/octet-stream": {}}));
    }
}

impl Described for Response {
    fn describe(operation: &mut Operation) {
        operation.response_content = Some(json!({"*/*": {}}));
    }
}

impl<T: JsonSchema> Described for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.returns_json::<T>();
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
        let mut operation = Operation {
            schemas: &mut self.schemas,
            parameters: path_parameters(path),
            request_content: None,
            response_content: None,
        };
        describe(&mut operation);
        let problem = operation.schemas.subschema_for::<Problem>();
        let mut described = json!({
            "operationId": operation_id(method, path),
            "summary": summary,
            "parameters": operation.parameters,
            "responses": {
                "2XX": {"description": "Done"},
                "default": {
                    "description": "A problem",
                    "content": {"application/problem+json": {"schema": problem}},
                },
            },
            "x-capability": guard_name(guard),
        });
        if let Some(content) = operation.response_content {
            described["responses"]["2XX"]["content"] = content;
        }
        if let Some(content) = operation.request_content {
            described["requestBody"] = json!({"content": content});
        }
        if matches!(guard, Guard::Public | Guard::Signature) {
            described["security"] = json!([]);
        }
        let methods = self.paths.entry(path).or_insert(json!({}));
        methods[method.as_str().to_lowercase()] = described;
    }

    /// Returns the whole description as JSON.
    pub fn finish(mut self) -> String {
        let about = "Calls, sends, starts, signals, emits and firings honour `Idempotency-Key`. \
                     A list with `follow` is server-sent events.";
        json!({
            "openapi": "3.1.0",
            "info": {"title": "Torpor", "version": env!("CARGO_PKG_VERSION"), "description": about},
            "security": [{"token": []}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.take_definitions(true),
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        })
        .to_string()
    }
}
