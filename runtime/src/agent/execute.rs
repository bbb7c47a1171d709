//! Making one tool call, of any kind. Nothing here checks or records the call.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::catalog::OfferedTool;
use super::files::Files;
use super::http_tool::HttpCall;
use super::mcp::Sessions;
use super::model::find_model_route;
use super::tool_output::ToolOutput;
use crate::actor::{Actors, ModelCaller, checked_result};
use crate::app::{Class, Deployment};
use crate::base::clock::Clock;
use crate::base::error::contain_panic;
use crate::base::text;
use crate::cell::{CellId, Cells, Durable};
use crate::manifest::{Tool, ToolKind};
use crate::run::{Launch, Payer, RunPayer, ToolServices};
use crate::sandbox::egress::Gateway;
use crate::sandbox::{Scope, bindings};
use crate::telemetry::{Provenance, Trace};
use crate::{ErrorKind, Result};

/// All that a tool call needs besides its tool and its arguments.
pub struct Invocation {
    pub services: Arc<ToolServices>,
    pub deployment: Arc<Deployment>,
    /// The actor on whose behalf the call is made.
    pub actor: CellId,
    /// `None` for a call from outside any run.
    pub run: Option<CellId>,
    /// The call's idempotency key.
    pub key: String,
    pub provenance: Provenance,
    /// The name of the actor that is called, if the tool is a method.
    pub callee: String,
    pub sessions: Sessions,
    /// Through which the run pays for the tool's own calls of models.
    pub launch: Option<Arc<Launch>>,
}

/// Fails if `work` takes longer than the tool's `timeout`.
pub async fn within_timeout<T>(
    clock: &Clock,
    tool: &Tool,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Tool { name, timeout, .. } = tool;
    tokio::select! {
        result = work => result,
        () = clock.sleep(*timeout) => {
            let message = format!("the tool `{name}` went over its `timeout` of {timeout:?}");
            Err(ErrorKind::Timeout.error(message))
        }
    }
}

/// Calls any tool of the app for `actor`. No grant, schema, rule, quota or pool applies, and no log
/// records the call.
pub async fn run_unchecked(
    services: &Arc<ToolServices>,
    actor: CellId,
    name: &str,
    arguments: String,
) -> Result<String> {
    let deployment = services.actors.apps.current(actor.app())?;
    let sessions = Sessions::default();
    let declared_name = name.split('_').next().unwrap_or_default();
    let declared = deployment.find(&deployment.registry.tools, "tool", declared_name)?;
    let tools = if matches!(declared.kind, ToolKind::Mcp(..)) {
        let list = sessions.list(services, &deployment, declared);
        let listed = within_timeout(&services.actors.cells.clock, declared, list).await?;
        OfferedTool::of_server(declared, listed)
    } else {
        vec![OfferedTool::of(declared)]
    };
    let tools: BTreeMap<_, _> = tools
        .into_iter()
        .map(|tool| (tool.name.clone(), tool))
        .collect();
    let tool = deployment.find(&tools, "tool", name)?;
    let invocation = Invocation {
        services: services.clone(),
        deployment: deployment.clone(),
        callee: actor.name().into(),
        provenance: Provenance::through(None, &actor, None),
        actor,
        run: None,
        key: text::random_id(),
        sessions,
        launch: None,
    };
    let output = invocation.run(tool, arguments).await?;
    let files = Files {
        cells: &services.actors.cells,
        app: invocation.actor.app(),
        limits: deployment.class(invocation.actor.class())?.limits(),
    };
    let (stored, _) = output.store_files(files).await?;
    Ok(stored.to_json())
}

impl Invocation {
    pub async fn run(&self, tool: &OfferedTool, arguments: String) -> Result<ToolOutput> {
        let call = self.dispatch(tool, arguments).boxed();
        let output =
            within_timeout(&self.services.actors.cells.clock, &tool.declared, call).await?;
        let class = self.deployment.class(self.actor.class())?;
        match output {
            ToolOutput::Own(json) => checked_result(&json, class).map(ToolOutput::Own),
            ToolOutput::Data(json) => checked_result(&json, class).map(ToolOutput::Data),
            // These are checked as their files are stored.
            parts @ ToolOutput::Parts(_) => Ok(parts),
        }
    }

    fn run_id(&self) -> Option<&str> {
        self.run.as_ref().map(CellId::name)
    }

    async fn dispatch(&self, offered: &OfferedTool, arguments: String) -> Result<ToolOutput> {
        let tool = &offered.declared;
        let egress = &self.services.sandbox.egress;
        if let Some(run) = &self.run {
            self.services.actors.cells.check_owned(run)?;
        }
        if matches!(
            tool.kind,
            ToolKind::Http(..) | ToolKind::Mcp(..) | ToolKind::Native(_)
        ) {
            self.services.actors.isolation().check(&self.actor)?;
        }
        match &tool.kind {
            ToolKind::Function(class) => {
                let class = self.deployment.class(class)?;
                let json = self.call_function(class, &tool.name, arguments).await?;
                Ok(ToolOutput::Own(json))
            }
            ToolKind::Method(class) => {
                let json = self.call_method(class, &tool.name, &arguments).await?;
                Ok(ToolOutput::Own(json))
            }
            ToolKind::Http(endpoint, method) => {
                let call = HttpCall {
                    endpoint,
                    method,
                    key: &self.key,
                    run: self.run_id(),
                    trace: self.provenance.trace.as_ref(),
                };
                call.send(egress, &arguments).await
            }
            ToolKind::Mcp(..) => {
                let name = offered.remote_name().unwrap_or_default();
                self.sessions
                    .call(&self.services, &self.deployment, tool, name, &arguments)
                    .await
            }
            ToolKind::Native(function) => {
                let call = async { function(self.actor.clone(), arguments).await };
                let what = format!("the native tool `{}`", tool.name);
                contain_panic(&what, call).await.map(ToolOutput::Own)
            }
            ToolKind::Agent(class, handler) => Err(ErrorKind::InvalidRequest.error(format!(
                "this tool is the run `{handler}` of `{class}`; start that"
            ))),
        }
    }

    async fn call_method(&self, class: &str, method: &str, arguments: &str) -> Result<String> {
        let actors = &self.services.actors;
        let call = actors
            .prepare(
                &*self.services.actors.apps.current(self.actor.app())?,
                class,
                &self.callee,
                method,
                arguments,
            )?
            .into_effect(&self.key, self.actor.clone())
            .caused_by(self.provenance.clone());
        let callee = call.actor().clone();
        let output = actors.call(call).await?;
        // The callee keeps its answer until it is released. A run does that once it has recorded
        // it.
        if self.run.is_none() {
            actors.release_effect(&callee, &self.key).await?;
        }
        Ok(output)
    }

    /// Calls a function of the guest, on an instance of its own.
    async fn call_function(
        &self,
        class: &Arc<Class>,
        name: &str,
        arguments: String,
    ) -> Result<String> {
        let actor = &self.actor;
        let _instance_permit = self.services.instances.take(actor.app()).await?;
        let scope = ToolScope {
            actors: self.services.actors.clone(),
            actor: actor.clone(),
            run: self.run.clone(),
            class: class.clone(),
            info: json!({
                "app": actor.app(),
                "version": class.version,
                "class": class.class_name_of(actor),
                "name": actor.name(),
                "run": self.run_id().unwrap_or_default(),
                "key": self.key,
                "user": self.provenance.user(),
            }),
            name: name.into(),
            key: self.key.clone(),
            provenance: self.provenance.clone(),
            launch: self.launch.clone(),
        };
        let sandbox = &self.services.sandbox;
        let mut instance = sandbox
            .instantiate(&class.component.code, &class.grants, actor)
            .await?;
        let params = (class.name.clone(), name.into(), arguments);
        let (_, result) = instance.call_in(scope, &bindings::CALL_TOOL, params).await;
        result
    }
}

/// What a guest's imports reach while the guest executes a tool.
struct ToolScope {
    actors: Arc<Actors>,
    actor: CellId,
    run: Option<CellId>,
    class: Arc<Class>,
    info: Value,
    name: String,
    key: String,
    provenance: Provenance,
    launch: Option<Arc<Launch>>,
}

impl Scope for ToolScope {
    fn info(&self) -> Value {
        self.info.clone()
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.class.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.actors.cells, &self.actor)
    }

    fn trace(&self) -> Option<Trace> {
        self.provenance.trace.clone()
    }

    fn gateway(&mut self, method: &http::Method, uri: &http::Uri) -> Result<Option<Gateway>> {
        let Some(launch) = &self.launch else {
            let caller = ModelCaller {
                class: self.class.clone(),
                actor: self.actor.clone(),
                handler: self.name.clone(),
                provenance: self.provenance.clone(),
            };
            let runner = self.actors.inboxes.runner()?;
            return Ok(runner.model_gateway(caller, method, uri));
        };
        Ok(find_model_route(&self.class, method, uri).map(|route| {
            let link = launch.link.clone();
            let payer =
                RunPayer::of_tool(link, launch.effect, &self.key, self.trace(), launch.peers);
            Payer::Run(payer.into()).into_gateway(route)
        }))
    }

    /// The tool began only once its start was durable, so there is nothing to wait for. But this
    /// node must still hold the run.
    fn before_output(&mut self) -> Result<Durable> {
        let held = match &self.run {
            Some(run) => self.actors.cells.check_owned(run),
            None => Ok(()),
        };
        Ok(Durable::Known(held))
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.class.call_host(&self.actor, name, argument)
    }
}
