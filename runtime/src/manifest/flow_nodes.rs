//! The nodes of a flow: what each does, and which other nodes it depends on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::classes::{ClassSpec, Classes, class_and_member, startable_handler};
use super::expression::Variable;
use super::mapping::{Mapping, MappingTable};
use super::values::Scalar;
use super::{Manifest, Registry, Tool, ToolKind, find_member};
use crate::Result;
use crate::base::text;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeTable {
    step: Option<Spanned<String>>,
    agent: Option<Spanned<String>>,
    tool: Option<Spanned<String>>,
    call: Option<Spanned<String>>,
    flow: Option<Spanned<String>>,
    condition: Option<Spanned<MappingTable>>,
    gate: Option<String>,
    output: Option<Spanned<MappingTable>>,
    with: Option<Spanned<MappingTable>>,
    actor: Option<Spanned<MappingTable>>,
    after: Vec<Spanned<String>>,
    after_any: Vec<Spanned<String>>,
    when: Option<Spanned<String>>,
    unless: Option<Spanned<String>>,
    fallback: Option<Spanned<String>>,
    timeout: Option<Spanned<Scalar>>,
}

pub struct Node {
    pub name: String,
    /// The manifest's key for the node's kind, such as `step`.
    pub kind: &'static str,
    pub action: Action,
    /// Makes the node's input, condition or output. With `None`, its input is the flow's.
    pub with: Option<Mapping>,
    pub actor: Option<Mapping>,
    /// By the name of the earlier node.
    pub needs: BTreeMap<String, Dependency>,
}

pub enum Action {
    /// Work that is carried out like a tool call. Only a real tool goes through the guardrails.
    Call(Arc<Tool>),
    Condition,
    Gate {
        reason: String,
        timeout: Option<Duration>,
        has_fallback: bool,
    },
    Output,
}

/// What a node needs of an earlier node, in order not to be skipped.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependency {
    /// The earlier node has settled, whichever way.
    Settled,
    /// The earlier node, or another of this node's `after_any`, has completed.
    AnyCompleted,
    /// As `AnyCompleted`, for a condition, which counts only if it is true.
    AnyTrue,
    Completed,
    /// The earlier node is a condition, and had this result.
    Is(bool),
    /// The earlier node is a gate whose fallback this node is, and was rejected.
    Rejected,
}

/// What the nodes of one flow can refer to.
pub struct FlowContext<'a> {
    pub manifest: &'a Manifest,
    pub classes: &'a Classes,
    pub registry: &'a Registry,
    /// The flow's own class.
    pub class: &'a ClassSpec,
    pub nodes: &'a BTreeMap<Spanned<String>, NodeTable>,
}

impl FlowContext<'_> {
    fn node(&self, name: &Spanned<String>) -> Result<&NodeTable> {
        let found = self.nodes.get(name);
        found.ok_or_else(|| self.manifest.unknown("node", name, self.nodes.keys()))
    }

    fn check_is_condition(&self, name: &Spanned<String>) -> Result<()> {
        if self.nodes.get(name).is_some_and(NodeTable::is_condition) {
            return Ok(());
        }
        let conditions = self.nodes.iter().filter(|(_, node)| node.is_condition());
        let known = conditions.map(|(name, _)| name);
        Err(self.manifest.unknown("condition node", name, known))
    }

    /// A tool that the flow's class is granted, and that a node can call.
    fn granted_tool(&self, name: &Spanned<String>) -> Result<Arc<Tool>> {
        self.manifest.resolve("tool", name, &self.registry.tools)?;
        let tool = self
            .manifest
            .resolve("granted tool", name, &self.class.agent.tools)?;
        if matches!(tool.kind, ToolKind::Mcp(..)) {
            let message =
                "an MCP server's tools are known only as it runs; call it from an agent node";
            return Err(self.manifest.refuse(name, message));
        }
        Ok(tool.clone())
    }
}

fn is_node_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    name.len() <= 64 && name.starts_with(char::is_lowercase) && name.chars().all(is_allowed)
}

impl NodeTable {
    pub fn is_output(&self) -> bool {
        self.output.is_some()
    }

    fn is_condition(&self) -> bool {
        self.condition.is_some()
    }

    /// The name of the flow that this node starts.
    pub fn child_flow(&self) -> Option<&String> {
        self.flow.as_ref().map(Spanned::get_ref)
    }

    pub fn check(&self, context: &FlowContext, name: &Spanned<String>) -> Result<Node> {
        let manifest = context.manifest;
        let kind = self.kind(manifest, name)?;
        self.check_keys_fit(manifest, name, kind)?;
        let action = self.action(context)?;
        if !is_node_name(name.get_ref()) {
            let message = "expressions name a node, \
                           so use up to 64 lower-case letters, digits and `_`, as in `my_node`";
            return Err(manifest.refuse(name, message));
        }
        let node_names: Vec<_> = context
            .nodes
            .keys()
            .map(|name| name.get_ref().as_str())
            .collect();
        let variables: &[Variable] = &[("input", None), ("nodes", Some(&node_names))];
        let with = self
            .condition
            .as_ref()
            .or(self.output.as_ref())
            .or(self.with.as_ref());
        let with = Mapping::optional(manifest, with, variables)?;
        let actor = Mapping::optional(manifest, self.actor.as_ref(), variables)?;
        let mappings = with.iter().chain(&actor);
        let read_nodes = mappings.flat_map(|mapping| mapping.reads("nodes"));
        let needs = self.dependencies(context, name, read_nodes)?;
        Ok(Node {
            name: name.get_ref().clone(),
            kind,
            action,
            with,
            actor,
            needs,
        })
    }

    /// The one key that says what kind of node this is.
    fn kind(&self, manifest: &Manifest, name: &Spanned<String>) -> Result<&'static str> {
        let kinds = [
            ("step", self.step.is_some()),
            ("agent", self.agent.is_some()),
            ("tool", self.tool.is_some()),
            ("call", self.call.is_some()),
            ("flow", self.flow.is_some()),
            ("condition", self.condition.is_some()),
            ("gate", self.gate.is_some()),
            ("output", self.output.is_some()),
        ];
        let given: Vec<_> = kinds
            .into_iter()
            .filter(|(_, is_given)| *is_given)
            .collect();
        if let [(kind, _)] = given[..] {
            return Ok(kind);
        }
        let choices = text::choices(kinds.map(|(kind, _)| kind));
        Err(manifest.refuse(name, format!("give this node exactly one of {choices}")))
    }

    /// Refuses a key that a node of this kind does not take.
    fn check_keys_fit(
        &self,
        manifest: &Manifest,
        name: &Spanned<String>,
        kind: &str,
    ) -> Result<()> {
        let check = |key: &str, is_given: bool, kinds: &[&str]| {
            if is_given && !kinds.contains(&kind) {
                let kinds = text::choices(kinds);
                return Err(
                    manifest.refuse(name, format!("`{key}` is for {kinds}; remove it here"))
                );
            }
            Ok(())
        };
        check("fallback", self.fallback.is_some(), &["gate"])?;
        check("timeout", self.timeout.is_some(), &["gate", "step", "call"])?;
        check("actor", self.actor.is_some(), &["agent", "call", "flow"])?;
        check(
            "with",
            self.with.is_some(),
            &["step", "agent", "tool", "call", "flow", "gate"],
        )?;
        check(
            "when` or `unless",
            self.when.is_some() || self.unless.is_some(),
            &["step", "agent", "tool", "call", "flow", "condition", "gate"],
        )
    }

    fn action(&self, context: &FlowContext) -> Result<Action> {
        let manifest = context.manifest;
        let timeout = match &self.timeout {
            Some(timeout) => Some(manifest.duration(timeout)?),
            None => None,
        };
        let call = |name: &str, kind: ToolKind, repeatable: bool| -> Result<Action> {
            let tool = Tool::of_node(name, kind, repeatable, timeout)?;
            Ok(Action::Call(Arc::new(tool)))
        };
        if let Some(step) = &self.step {
            let info = manifest.resolve("step", step, &context.class.info.steps)?;
            let kind = ToolKind::Function(context.class.name.clone());
            call(step.get_ref(), kind, info.repeatable)
        } else if let Some(tool) = &self.tool {
            Ok(Action::Call(context.granted_tool(tool)?))
        } else if let Some(path) = &self.call {
            let (class, method) = class_and_member(manifest, path, context.classes)?;
            find_member(&class.name, &class.info.methods, "method", method)
                .map_err(|error| manifest.locate(path, &error))?;
            call(method, ToolKind::Method(class.name.clone()), true)
        } else if let Some(path) = &self.agent {
            let (class, handler) = startable_handler(manifest, path, context.classes)?;
            let kind = ToolKind::Agent(class.name.clone(), handler.into());
            call(handler, kind, true)
        } else if let Some(flow) = &self.flow {
            let Some(table) = manifest.flows.get(flow) else {
                return Err(manifest.unknown("flow", flow, manifest.flows.keys()));
            };
            let kind = ToolKind::Agent(table.class.get_ref().clone(), flow.get_ref().clone());
            call(flow.get_ref(), kind, true)
        } else if let Some(reason) = &self.gate {
            Ok(Action::Gate {
                reason: reason.clone(),
                timeout,
                has_fallback: self.fallback.is_some(),
            })
        } else if self.is_condition() {
            Ok(Action::Condition)
        } else {
            Ok(Action::Output)
        }
    }

    /// `read_nodes` are the nodes that this node's expressions read. Where one node is named twice,
    /// the later dependency below replaces the earlier.
    fn dependencies<'a>(
        &self,
        context: &FlowContext,
        name: &Spanned<String>,
        read_nodes: impl Iterator<Item = &'a String>,
    ) -> Result<BTreeMap<String, Dependency>> {
        let usual = if self.is_output() {
            Dependency::Settled
        } else {
            Dependency::Completed
        };
        let mut needs = BTreeMap::new();
        for other in read_nodes {
            needs.insert(other.clone(), usual);
        }
        for other in &self.after {
            context.node(other)?;
            needs.insert(other.get_ref().clone(), usual);
        }
        for other in &self.after_any {
            let dependency = if context.node(other)?.is_condition() {
                Dependency::AnyTrue
            } else {
                Dependency::AnyCompleted
            };
            needs.insert(other.get_ref().clone(), dependency);
        }
        for (condition, wanted) in [(&self.when, true), (&self.unless, false)] {
            if let Some(condition) = condition {
                context.check_is_condition(condition)?;
                needs.insert(condition.get_ref().clone(), Dependency::Is(wanted));
            }
        }
        if let Some(fallback) = &self.fallback {
            context.node(fallback)?;
        }
        for (gate, table) in context.nodes {
            if table.fallback.as_ref() == Some(name) {
                needs.insert(gate.get_ref().clone(), Dependency::Rejected);
            }
        }
        Ok(needs)
    }
}
