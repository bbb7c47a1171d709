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
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::Capability::{ActorsCall, AppRead, RunsStart};
use crate::access::GrantScope;
use crate::api::Api;
use crate::api::access::Guard;
use crate::api::body::TextBody;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::base::numbers;
use crate::sandbox::without_stack_trace;
use crate::{App, Error, ErrorKind, Result, StartOptions};

/// How long a call waits for its run. Clients commonly give up after a minute.
const RUN_WAIT: Duration = Duration::from_secs(50);
const DEFAULT_ACTOR: &str = "default";

#[derive(Clone)]
struct Server {
    app: App,
    api: Api,
}

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/mcp",
        Guard::Somewhere(AppRead),
        "Speak MCP",
        serve,
    );
}

/// The server keeps no MCP sessions, so requests can come in any order.
async fn serve(
    State(api): State<Api>,
    AppTarget(app, ..): AppTarget,
    request: Request,
) -> Result<Response> {
    app.info()?;
    let (head, body) = request.into_parts();
    let body = TextBody::from_request(Request::new(body), &api).await?;
    // Host and Origin have been checked already, and the body has its limit.
    let config = StreamableHttpServerConfig::default()
        .disable_allowed_hosts()
        .disable_allowed_origins();
    let config = config
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .with_max_request_body_bytes(usize::MAX);
    let server = Server { app, api };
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
            "this is no MCP request; send a JSON-RPC message with \
             `Content-Type: application/json`, `Accept: application/json, text/event-stream` \
             and a protocol version that is supported",
        ));
    }
    Ok(response)
}

impl Server {
    /// The tools that the principal may call.
    fn tools(&self) -> Result<Vec<Tool>> {
        let deployment = self.api.runtime.0.apps.current(self.app.name())?;
        let mut tools = Vec::new();
        for (name, (class, member)) in &deployment.registry.served {
            let info = &deployment.class(class)?.info;
            let capability = if info.runs.contains_key(member) {
                RunsStart
            } else {
                ActorsCall
            };
            let Some(signature) = info.runs.get(member).or(info.methods.get(member)) else {
                continue;
            };
            if !self
                .app
                .principal
                .may_on_some_actor(capability, class, member)
            {
                continue;
            }
            let mut schema = signature.input.as_object().cloned().unwrap_or_default();
            schema.insert("type".into(), json!("object"));
            if let Value::Object(properties) = schema.entry("properties").or_insert(json!({})) {
                let description = format!("The name of the `{class}` to use");
                let actor = json!({
                    "type": "string",
                    "description": description,
                    "default": DEFAULT_ACTOR,
                });
                properties.insert("actor".into(), actor);
            }
            tools.push(Tool::new(
                name.clone(),
                signature.description.clone(),
                schema,
            ));
        }
        Ok(tools)
    }

    /// Calls a method, or starts a run and waits a while for its output. Returns JSON.
    async fn call(
        &self,
        class: &str,
        member: &str,
        is_run: bool,
        mut arguments: Map<String, Value>,
    ) -> Result<String> {
        let Value::String(name) = arguments.remove("actor").unwrap_or(DEFAULT_ACTOR.into()) else {
            return Err(ErrorKind::InvalidArguments.error("`actor` must be text"));
        };
        let actor = self.app.actor(class, &name);
        let arguments = numbers::to_string(&arguments.into());
        if !is_run {
            self.app
                .require(ActorsCall, &GrantScope::handler(class, &name, member))
                .await?;
            return actor.call_json(member, &arguments).await;
        }
        let started = actor
            .start_json(member, &arguments, StartOptions::default())
            .await?;
        let run = self.app.run(started.id);
        let output = tokio::time::timeout(RUN_WAIT, run.output::<Box<RawValue>>());
        let output = tokio::select! {
            output = self.api.draining.run_until_cancelled(output) => output,
            _ = run.access_lost(RunsStart) => None,
        };
        match output {
            Some(Ok(output)) => output.map(|json| json.get().into()),
            _ => {
                let note = "it goes on, and has no result yet; do not start it again";
                Ok(json!({"run": run.id(), "note": note}).to_string())
            }
        }
    }
}

impl ServerHandler for Server {
    fn get_info(&self) -> ServerConfig {
        let implementation = Implementation::new(self.app.name(), env!("CARGO_PKG_VERSION"));
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(implementation)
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
        let unknown = |error: Error| ErrorData::invalid_params(error.to_string(), None);
        let deployment = self
            .api
            .runtime
            .0
            .apps
            .current(self.app.name())
            .map_err(unknown)?;
        let (class, member) = deployment
            .find(&deployment.registry.served, "MCP tool", &call.name)
            .map_err(unknown)?;
        let is_run = deployment
            .class(class)
            .is_ok_and(|class| class.info.runs.contains_key(member));
        let arguments = call.arguments.unwrap_or_default();
        let result = match self.call(class, member, is_run, arguments).await {
            Ok(json) => {
                // A result that is a string is passed on without its JSON quoting.
                let text = serde_json::from_str::<String>(&json).unwrap_or(json);
                CallToolResult::success(vec![ContentBlock::text(text)])
            }
            Err(error) => {
                CallToolResult::error(vec![ContentBlock::text(without_stack_trace(&error))])
            }
        };
        Ok(result.into())
    }
}
