//! An app as an MCP server: the methods and runs that its manifest chooses are its tools.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequest, Request, State};
use axum::response::{IntoResponse, Response};
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation,
    ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool,
};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::{Map, Value, json};

use super::Api;
use super::extract::{Of, Text};
use super::routes::{Guard, Routes};
use crate::Capability::*;
use crate::access::Scope;
use crate::base::numbers;
use crate::sandbox::without_stack_trace;
use crate::{App, ErrorKind, Result, StartOptions};

/// How long a call waits for its run. Clients commonly give up after a minute.
const RUN_PATIENCE: Duration = Duration::from_secs(50);
const DEFAULT_ACTOR: &str = "default";

#[derive(Clone)]
struct Server(App, Api);

pub fn add(routes: &mut Routes) {
    routes.post("A/mcp", Guard::Somewhere(AppRead), "Speak MCP", serve);
}

/// It keeps no sessions, so any request can come at any time.
async fn serve(State(api): State<Api>, Of(app, ..): Of, request: Request) -> Result<Response> {
    app.info()?;
    let (head, body) = request.into_parts();
    let body = Text::from_request(Request::new(body), &api).await?;
    // Host and Origin have been checked already, and the body has its limit.
    let config = StreamableHttpServerConfig::default()
        .disable_allowed_hosts()
        .disable_allowed_origins();
    let config = config
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .with_max_request_body_bytes(usize::MAX);
    let server = Server(app, api);
    let service = StreamableHttpService::new(
        move || Ok(server.clone()),
        Arc::new(NeverSessionManager::default()),
        config,
    );
    let message = numbers::protect_member(&body.text, &["params", "arguments"]);
    let response = service
        .handle(Request::from_parts(head, message))
        .await
        .into_response();
    if response.status().is_client_error()
        && !response.headers().contains_key(http::header::CONTENT_TYPE)
    {
        return Err(ErrorKind::InvalidRequest.error(
            "this is no MCP request; send a JSON-RPC message with `Content-Type: application/json`, \
             `Accept: application/json, text/event-stream` and a protocol version that is supported",
        ));
    }
    Ok(response)
}

impl Server {
    fn tools(&self) -> Result<Vec<Tool>> {
        let deployment = self.1.runtime.0.apps.current(self.0.name())?;
        let mut tools = Vec::new();
        for (name, (class, member)) in &deployment.registry.served {
            let info = &deployment.class(class)?.info;
            let needed = if info.runs.contains_key(member) {
                RunsStart
            } else {
                ActorsCall
            };
            let signature = info.runs.get(member).or(info.methods.get(member));
            let Some(signature) =
                signature.filter(|_| self.0.principal.may_on_some_actor(needed, class, member))
            else {
                continue;
            };
            let mut schema = signature.input.as_object().cloned().unwrap_or_default();
            schema.insert("type".into(), json!("object"));
            if let Value::Object(properties) = schema.entry("properties").or_insert(json!({})) {
                let about = format!("The name of the `{class}` to use");
                properties.insert(
                    "actor".into(),
                    json!({"type": "string", "description": about, "default": DEFAULT_ACTOR}),
                );
            }
            tools.push(Tool::new(
                name.clone(),
                signature.description.clone(),
                schema,
            ));
        }
        Ok(tools)
    }

    async fn call(
        &self,
        (class, member): &(String, String),
        is_run: bool,
        mut arguments: Map<String, Value>,
    ) -> Result<String> {
        let Value::String(name) = arguments.remove("actor").unwrap_or(DEFAULT_ACTOR.into()) else {
            return Err(ErrorKind::InvalidArguments.error("`actor` must be text"));
        };
        let actor = self.0.actor(class, &name);
        let arguments = numbers::to_string(&arguments.into());
        if !is_run {
            self.0
                .require(ActorsCall, &Scope::handler(class, &name, member))
                .await?;
            return actor.call_json(member, &arguments).await;
        }
        let run = self.0.run(
            actor
                .start_json(member, &arguments, StartOptions::default())
                .await?
                .id,
        );
        let output = tokio::time::timeout(
            RUN_PATIENCE,
            run.output::<Box<serde_json::value::RawValue>>(),
        );
        let output = tokio::select! {
            output = self.1.draining.run_until_cancelled(output) => output,
            _ = run.access_lost(RunsStart) => None,
        };
        match output {
            Some(Ok(output)) => output.map(|json| json.get().into()),
            _ => Ok(json!({"run": run.id(), "note": "it goes on, and has no result yet; do not start it again"})
                .to_string()),
        }
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let about = Implementation::new(self.0.name(), env!("CARGO_PKG_VERSION"));
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(about)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        self.tools()
            .map(ListToolsResult::with_all_items)
            .map_err(|error| ErrorData::internal_error(error.to_string(), None))
    }

    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let unknown = |error: crate::Error| ErrorData::invalid_params(error.to_string(), None);
        let deployment = self
            .1
            .runtime
            .0
            .apps
            .current(self.0.name())
            .map_err(unknown)?;
        let served = deployment
            .find(&deployment.registry.served, "MCP tool", &call.name)
            .map_err(unknown)?;
        let is_run = deployment
            .class(&served.0)
            .is_ok_and(|class| class.info.runs.contains_key(&served.1));
        let result = match self
            .call(served, is_run, call.arguments.unwrap_or_default())
            .await
        {
            Ok(json) => CallToolResult::success(vec![ContentBlock::text(
                serde_json::from_str::<String>(&json).unwrap_or(json),
            )]),
            Err(error) => {
                CallToolResult::error(vec![ContentBlock::text(without_stack_trace(&error))])
            }
        };
        Ok(result.into())
    }
}
