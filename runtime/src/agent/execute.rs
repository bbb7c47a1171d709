//! Making one tool call, of whatever kind. Nothing here checks or records it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::catalog::Offered;
use super::mcp::Sessions;
use crate::actor::checked_result;
use crate::app::{Class, Deployment};
use crate::base::error::contain_panic;
use crate::base::{numbers, text};
use crate::cell::{CellId, Cells, Durable};
use crate::manifest::{Endpoint, Tool, ToolKind};
use crate::run::Runs;
use crate::sandbox::egress::ContentType;
use crate::sandbox::{Scope, bindings};
use crate::telemetry::{Provenance, Trace};
use crate::{Error, ErrorKind, Result};

pub struct Invocation {
    pub runs: Arc<Runs>,
    pub deployment: Arc<Deployment>,
    pub actor: CellId,
    pub run: Option<String>,
    pub key: String,
    pub provenance: Provenance,
    /// The name of the actor whose method it calls.
    pub callee: String,
    pub sessions: Sessions,
}

/// What the imports of a guest's tool reach.
struct ToolScope {
    cells: Arc<Cells>,
    actor: CellId,
    run: Option<CellId>,
    class: Arc<Class>,
    info: Value,
    trace: Option<Trace>,
}

pub async fn in_time<T>(
    runs: &Runs,
    tool: &Tool,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let clock = &runs.cells.clock;
    let Tool { name, timeout, .. } = tool;
    tokio::select! {
        result = work => result,
        () = clock.sleep(*timeout) => {
            Err(ErrorKind::Timeout.error(format!("the tool `{name}` went over its `timeout` of {timeout:?}")))
        }
    }
}

/// Calls any tool of the app for `actor`, past grants, schema, rules, quotas, pools and the journal.
pub async fn run_unchecked(
    runs: &Arc<Runs>,
    actor: CellId,
    name: &str,
    arguments: String,
) -> Result<String> {
    let deployment = runs.apps.current(actor.app())?;
    let sessions = Sessions::default();
    let tool = deployment.find(
        &deployment.registry.tools,
        "tool",
        name.split('_').next().unwrap_or_default(),
    )?;
    let offered = match &tool.kind {
        ToolKind::Mcp(..) => {
            let remotes = in_time(runs, tool, sessions.list(&runs.sandbox.egress, tool)).await?;
            Offered::remotes(tool, remotes)
                .into_iter()
                .map(|one| (one.name.clone(), one))
                .collect()
        }
        _ => [(tool.name.clone(), Offered::of(tool))].into(),
    };
    let invocation = Invocation {
        runs: runs.clone(),
        deployment: deployment.clone(),
        callee: actor.name().into(),
        provenance: Provenance::through(None, &actor, None),
        actor,
        run: None,
        key: text::random_id(),
        sessions,
    };
    invocation
        .run(deployment.find(&offered, "tool", name)?, arguments)
        .await
}

impl Invocation {
    fn run_cell(&self) -> Option<CellId> {
        crate::run::cell(self.actor.app(), self.run.as_ref()?).ok()
    }

    pub async fn run(&self, offered: &Offered, arguments: String) -> Result<String> {
        let tool = &offered.tool;
        let actors = &self.runs.actors;
        let call = async {
            self.run_cell()
                .iter()
                .try_for_each(|run| actors.cells.check_held(run))?;
            if matches!(
                tool.kind,
                ToolKind::Http(..) | ToolKind::Mcp(..) | ToolKind::Native(_)
            ) {
                actors.isolation().check(&self.actor)?;
            }
            match &tool.kind {
                ToolKind::Function(class) => {
                    self.call_function(self.deployment.class(class)?, &tool.name, arguments)
                        .await
                }
                ToolKind::Method(class) => {
                    let call = actors.prepare(
                        &*actors.apps.current(self.actor.app())?,
                        class,
                        &self.callee,
                        &tool.name,
                        &arguments,
                    )?;
                    let callee = call.actor().clone();
                    let result = actors
                        .call(
                            call.into_effect(&self.key, self.actor.clone())
                                .caused_by(self.provenance.clone()),
                        )
                        .await?;
                    // A run releases the answer once it has recorded it.
                    if self.run.is_none() {
                        actors.release_effect(&callee, &self.key).await?;
                    }
                    Ok(result)
                }
                ToolKind::Http(endpoint, method) => {
                    self.call_endpoint(endpoint, method, &arguments).await
                }
                ToolKind::Mcp(..) => {
                    let remote = offered.remote.as_deref().unwrap_or_default();
                    self.sessions
                        .call(&self.runs.sandbox.egress, tool, remote, &arguments)
                        .await
                }
                ToolKind::Native(function) => {
                    let call = async { function(self.actor.clone(), arguments).await };
                    contain_panic(&format!("the native tool `{}`", tool.name), call).await
                }
                ToolKind::Agent(class, handler) => Err(ErrorKind::InvalidRequest.error(format!(
                    "this tool is the run `{handler}` of `{class}`; start that"
                ))),
            }
        };
        checked_result(
            &in_time(&self.runs, tool, Box::pin(call)).await?,
            self.deployment.class(self.actor.class())?,
        )
    }

    async fn call_function(
        &self,
        class: &Arc<Class>,
        name: &str,
        arguments: String,
    ) -> Result<String> {
        let _room = self.runs.tool_instances.take(self.actor.app()).await?;
        let actor = &self.actor;
        let info = json!({
            "app": actor.app(), "version": class.version, "class": class.class_name_of(actor), "name": actor.name(),
            "run": self.run.as_deref().unwrap_or_default(), "key": self.key,
        });
        let scope = ToolScope {
            cells: self.runs.cells.clone(),
            actor: actor.clone(),
            run: self.run_cell(),
            class: class.clone(),
            info,
            trace: self.provenance.trace.clone(),
        };
        let mut instance = self
            .runs
            .sandbox
            .instantiate(&class.component.code, &class.grants, actor)
            .await?;
        instance
            .call_in(
                scope,
                &bindings::CALL_TOOL,
                (class.name.clone(), name.into(), arguments),
            )
            .await
            .1
    }

    /// An argument fills a `{name}` in the path. The others are the JSON body, or for a GET or a DELETE the query.
    async fn call_endpoint(
        &self,
        endpoint: &Endpoint,
        method: &http::Method,
        arguments: &str,
    ) -> Result<String> {
        let mut url = endpoint.url("")?;
        let mut arguments =
            numbers::parse::<Option<Map<String, Value>>>(arguments)?.unwrap_or_default();
        let plain = |value: &Value| {
            value
                .as_str()
                .map_or_else(|| numbers::to_string(value), Into::into)
        };
        let mut parts = url.path().split("%7B");
        let mut path = parts.next().unwrap_or_default().to_owned();
        for (name, rest) in parts.filter_map(|part| part.split_once("%7D")) {
            let value = arguments
                .remove(name)
                .map(|value| plain(&value))
                .filter(|value| !value.trim_matches('.').is_empty());
            let value = value.ok_or_else(|| {
                ErrorKind::InvalidArguments
                    .error(format!("the argument `{name}` must name something"))
            })?;
            path.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC).chain([rest]));
        }
        url.set_path(&path);
        let has_body = !method.is_safe() && method != http::Method::DELETE;
        if !has_body {
            // With `_` encoded too, an argument cannot spell a secret's placeholder.
            let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
            let pairs = arguments
                .iter()
                .map(|(name, value)| format!("{}={}", encode(name), encode(&plain(value))));
            let query = url
                .query()
                .map(Into::into)
                .into_iter()
                .chain(pairs)
                .collect::<Vec<String>>()
                .join("&");
            url.set_query(Some(&*query).filter(|query| !query.is_empty()));
        }
        let mut request = endpoint
            .request(method.clone(), &url, None)
            .header("idempotency-key", &self.key);
        request = self
            .run
            .iter()
            .fold(request, |request, run| request.header("torpor-run", run));
        let request = match has_body {
            true => request
                .header("content-type", "application/json")
                .body(numbers::to_string(&arguments.into())),
            false => request.body(String::new()),
        };
        let mut request =
            request.map_err(|error| ErrorKind::InvalidArguments.error(error.to_string()))?;
        self.provenance
            .trace
            .iter()
            .for_each(|trace| trace.pass_on(request.headers_mut()));
        let (head, body) = self
            .runs
            .sandbox
            .egress
            .fetch(&endpoint.grants, request)
            .await?
            .into_parts();
        let body = ContentType::of(&head.headers).decode(&body.collect().await?.to_bytes());
        if !head.status.is_success() {
            return Err(Error::custom(
                "http_status",
                format!("the server answered {}: {body:.2000}", head.status.as_u16()),
            ));
        }
        Ok(
            if serde_json::from_str::<serde::de::IgnoredAny>(&body).is_ok() {
                body
            } else {
                Value::from(body).to_string()
            },
        )
    }
}

impl Scope for ToolScope {
    fn info(&self) -> Value {
        self.info.clone()
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.class.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.cells, &self.actor)
    }

    fn trace(&self) -> Option<Trace> {
        self.trace.clone()
    }

    /// It began only once its start was durable.
    fn before_output(&mut self) -> Result<Durable> {
        Ok(Durable::Known(
            self.run
                .iter()
                .try_for_each(|run| self.cells.check_held(run)),
        ))
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.class.call_host(&self.actor, name, argument)
    }
}
