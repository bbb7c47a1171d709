//! Flows as the manifest declares them: graphs whose names and order are checked at deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::Scalar;
use super::abilities::Registry;
use super::expression::Variable;
use super::target::{Mapping, MappingTable};
use super::tools::{Tool, ToolKind};
use crate::app::{Assembly, Class, Signature};
use crate::base::text;
use crate::{ErrorKind, Result};

const MAX_NODES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowTable {
    class: Spanned<String>,
    #[serde(default)]
    description: String,
    input: Option<Value>,
    nodes: BTreeMap<Spanned<String>, NodeTable>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct NodeTable {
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

pub struct Flow {
    /// Each comes after all that it depends on.
    pub nodes: Vec<Node>,
}

impl Flow {
    /// The names of that node, and of all that depend on it.
    pub fn with_dependents(&self, node: &str) -> BTreeSet<String> {
        let mut names = BTreeSet::from([node.to_owned()]);
        for node in &self.nodes {
            if node.needs.keys().any(|need| names.contains(need)) {
                names.insert(node.name.clone());
            }
        }
        names
    }
}

pub struct Node {
    pub name: String,
    /// The manifest's key for its kind.
    pub kind: &'static str,
    pub action: Action,
    /// Its input, condition or output. Without one, its input is the flow's.
    pub with: Option<Mapping>,
    pub actor: Option<Mapping>,
    pub needs: BTreeMap<String, Dependency>,
}

pub enum Action {
    /// Work that is done as a tool call is. Only a real tool goes through the guardrails.
    Call(Arc<Tool>),
    Condition,
    Gate {
        reason: String,
        timeout: Option<Duration>,
        has_fallback: bool,
    },
    Output,
}

/// What a node needs of an earlier one, in order not to be skipped.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependency {
    /// That it has settled, whichever way.
    Settled,
    /// That it, or another with this need, has completed.
    AnyCompleted,
    /// The same, of a condition, which counts only if it is true.
    AnyTrue,
    Completed,
    /// That the condition came out so.
    Is(bool),
    Rejected,
}

fn refused(message: impl Into<String>) -> crate::Error {
    ErrorKind::InvalidManifest.error(message)
}

impl Assembly<'_> {
    /// Makes each flow a run handler of its class, so that all that can name a handler can name a flow.
    pub(crate) fn declare_flows(&self, classes: &mut BTreeMap<String, Class>) -> Result<()> {
        for (name, table) in &self.manifest.flows {
            let known = classes.keys().map(|class| (class.clone(), ())).collect();
            self.declared("class", &table.class, &known)?;
            let description = table.description.clone();
            let input = table.input.clone().unwrap_or(json!({}));
            let runs = classes
                .get_mut(table.class.get_ref())
                .map(|class| &mut class.info.runs);
            self.manifest.within(name, |name| {
                text::check_identifier(name, "the flow's name")?;
                match runs.and_then(|runs| {
                    runs.insert(
                        name.clone(),
                        Signature {
                            description,
                            input,
                            output: json!({}),
                        },
                    )
                }) {
                    Some(_) => Err(refused(
                        "its class has a run handler of this name; rename one",
                    )),
                    None => Ok(()),
                }
            })?;
        }
        Ok(())
    }

    pub(crate) fn flows(
        &self,
        classes: &BTreeMap<String, Class>,
        registry: &Registry,
    ) -> Result<BTreeMap<String, Arc<Flow>>> {
        let children = |table: &FlowTable| {
            table
                .nodes
                .values()
                .filter_map(|node| Some(node.flow.as_ref()?.get_ref().clone()))
                .collect()
        };
        let mut flows = BTreeMap::new();
        for (name, table) in &self.manifest.flows {
            let flow = self.flow(name, table, classes, registry)?;
            flows.insert(name.get_ref().clone(), Arc::new(flow));
        }
        let graph = self
            .manifest
            .flows
            .iter()
            .map(|(name, table)| (name, children(table)))
            .collect();
        self.ordered("flows", graph).map(|_| flows)
    }

    /// The names, each after those that it depends on. A cycle is an error that spells it out.
    fn ordered(
        &self,
        what: &str,
        mut graph: BTreeMap<&Spanned<String>, BTreeSet<String>>,
    ) -> Result<Vec<String>> {
        let mut order: Vec<String> = Vec::new();
        while let Some((stuck, _)) = graph.first_key_value() {
            let waits_for = |name: &Spanned<String>| {
                graph
                    .keys()
                    .find(|other| graph[name].contains(other.get_ref()))
                    .copied()
            };
            let mut path = vec![*stuck];
            while let Some(next) = path.last().and_then(|last| waits_for(last)) {
                if let Some(at) = path.iter().position(|seen| *seen == next) {
                    let cycle: Vec<_> = path[at..]
                        .iter()
                        .chain([&next])
                        .map(|name| name.get_ref().as_str())
                        .collect();
                    let message = format!(
                        "these {what} wait for each other: {}; take one link out",
                        cycle.join(" -> ")
                    );
                    return Err(self.manifest.locate(next, &refused(message)));
                }
                path.push(next);
            }
            order.extend(
                path.pop()
                    .and_then(|free| graph.remove_entry(free))
                    .map(|(name, _)| name.get_ref().clone()),
            );
        }
        Ok(order)
    }

    fn flow(
        &self,
        name: &Spanned<String>,
        table: &FlowTable,
        classes: &BTreeMap<String, Class>,
        registry: &Registry,
    ) -> Result<Flow> {
        let outputs = table
            .nodes
            .values()
            .filter(|node| node.output.is_some())
            .count();
        if outputs != 1 || table.nodes.len() > MAX_NODES {
            let message =
                format!("a flow has up to {MAX_NODES} nodes, and exactly one of them has `output`");
            return Err(self.manifest.locate(name, &refused(message)));
        }
        let mut nodes = BTreeMap::new();
        for (name, node) in &table.nodes {
            let (kind, action) = self.action(
                name,
                node,
                &classes[table.class.get_ref()],
                classes,
                registry,
            )?;
            nodes.insert(
                name.get_ref().clone(),
                self.node(name, node, table, kind, action)?,
            );
        }
        let graph = table
            .nodes
            .keys()
            .map(|name| (name, nodes[name.get_ref()].needs.keys().cloned().collect()))
            .collect();
        Ok(Flow {
            nodes: self
                .ordered("nodes", graph)?
                .iter()
                .filter_map(|name| nodes.remove(name))
                .collect(),
        })
    }

    fn node(
        &self,
        name: &Spanned<String>,
        table: &NodeTable,
        flow: &FlowTable,
        kind: &'static str,
        action: Action,
    ) -> Result<Node> {
        let is_word = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
        let word = name.get_ref();
        if word.len() > 64 || !word.starts_with(char::is_lowercase) || !word.chars().all(is_word) {
            let message = "expressions name a node, so use up to 64 lower-case letters, digits and `_`, as in `my_node`";
            return Err(self.manifest.locate(name, &refused(message)));
        }
        let names: Vec<_> = flow
            .nodes
            .keys()
            .map(|name| name.get_ref().as_str())
            .collect();
        let variables: &[Variable] = &[("input", None), ("nodes", Some(&names))];
        let with = table
            .condition
            .clone()
            .or(table.output.clone())
            .or(table.with.clone());
        let with = Mapping::optional(self.manifest, &with, variables)?;
        let actor = Mapping::optional(self.manifest, &table.actor, variables)?;

        // Later needs take the place of earlier ones.
        let implied = if table.output.is_some() {
            Dependency::Settled
        } else {
            Dependency::Completed
        };
        let read = with
            .iter()
            .chain(&actor)
            .flat_map(|mapping| mapping.reads("nodes"));
        let mut needs: BTreeMap<_, _> = read.map(|node| (node.clone(), implied)).collect();
        let all = flow
            .nodes
            .iter()
            .map(|(name, node)| (name.get_ref().clone(), node))
            .collect::<BTreeMap<_, _>>();
        let conditions = all
            .iter()
            .filter(|(_, node)| node.condition.is_some())
            .map(|(name, _)| (name.clone(), ()))
            .collect();
        for (listed, need) in [
            (&table.after, implied),
            (&table.after_any, Dependency::AnyCompleted),
        ] {
            for other in listed {
                let is_condition = self.declared("node", other, &all)?.condition.is_some();
                needs.insert(
                    other.get_ref().clone(),
                    if is_condition && need == Dependency::AnyCompleted {
                        Dependency::AnyTrue
                    } else {
                        need
                    },
                );
            }
        }
        for (condition, wanted) in table
            .when
            .iter()
            .map(|name| (name, true))
            .chain(table.unless.iter().map(|name| (name, false)))
        {
            self.declared("condition node", condition, &conditions)
                .map(|()| needs.insert(condition.get_ref().clone(), Dependency::Is(wanted)))?;
        }
        table
            .fallback
            .iter()
            .try_for_each(|fallback| self.declared("node", fallback, &all).map(drop))?;
        let gates = all
            .iter()
            .filter(|(_, gate)| gate.fallback.as_ref() == Some(name));
        needs.extend(gates.map(|(gate, _)| (gate.clone(), Dependency::Rejected)));
        Ok(Node {
            name: word.clone(),
            kind,
            action,
            with,
            actor,
            needs,
        })
    }

    fn action(
        &self,
        name: &Spanned<String>,
        table: &NodeTable,
        own: &Class,
        classes: &BTreeMap<String, Class>,
        registry: &Registry,
    ) -> Result<(&'static str, Action)> {
        let NodeTable {
            step,
            agent,
            tool,
            call,
            flow,
            condition,
            gate,
            output,
            ..
        } = table;
        let given = [
            step.is_some(),
            agent.is_some(),
            tool.is_some(),
            call.is_some(),
            flow.is_some(),
            condition.is_some(),
            gate.is_some(),
            output.is_some(),
        ];
        let kinds = [
            "step",
            "agent",
            "tool",
            "call",
            "flow",
            "condition",
            "gate",
            "output",
        ];
        let [kind] = kinds
            .into_iter()
            .zip(given)
            .filter_map(|(kind, given)| given.then_some(kind))
            .collect::<Vec<_>>()[..]
        else {
            return Err(self.manifest.locate(
                name,
                &refused(format!(
                    "give this node exactly one of {}",
                    text::choices(kinds)
                )),
            ));
        };
        for (key, is_given, takers) in [
            ("fallback", table.fallback.is_some(), &["gate"][..]),
            (
                "timeout",
                table.timeout.is_some(),
                &["gate", "step", "call"],
            ),
            ("actor", table.actor.is_some(), &["agent", "call", "flow"]),
            (
                "with",
                table.with.is_some(),
                &["step", "agent", "tool", "call", "flow", "gate"],
            ),
            (
                "when` or `unless",
                table.when.is_some() || table.unless.is_some(),
                &kinds[..7],
            ),
        ] {
            if is_given && !takers.contains(&kind) {
                return Err(self.manifest.locate(
                    name,
                    &refused(format!(
                        "`{key}` is for {}; remove it here",
                        text::choices(takers)
                    )),
                ));
            }
        }
        let timeout = table
            .timeout
            .is_some()
            .then(|| self.manifest.duration(&table.timeout, Duration::ZERO))
            .transpose()?;
        let work = |name: &str, kind, repeatable| {
            Tool::of_node(name, kind, repeatable, timeout).map(Action::Call)
        };
        let action = if let Some(step) = step {
            let info = self.declared("step", step, &own.info.steps)?;
            work(
                step.get_ref(),
                ToolKind::Function(own.name.clone()),
                info.repeatable,
            )?
        } else if let Some(tool) = tool {
            let found = self
                .declared("tool", tool, &registry.tools)
                .and(self.declared("granted tool", tool, &own.agent.tools))?;
            if matches!(found.kind, ToolKind::Mcp(..)) {
                return Err(self.manifest.locate(
                    tool,
                    &refused("an MCP server's tools are known only as it runs; call it from an agent node"),
                ));
            }
            Action::Call(found)
        } else if let Some(path) = call {
            let (class, method) = self.class_and_member(path, classes)?;
            self.manifest.within(path, |_| class.check_method(method))?;
            work(method, ToolKind::Method(class.name.clone()), true)?
        } else if let Some(path) = agent {
            let (class, handler) = self.run_handler(path, classes)?;
            work(&handler, ToolKind::Agent(class, handler.clone()), true)?
        } else if let Some(flow) = flow {
            let classes = self
                .manifest
                .flows
                .iter()
                .map(|(name, flow)| (name.get_ref().clone(), flow.class.get_ref().clone()));
            work(
                flow.get_ref(),
                ToolKind::Agent(
                    self.declared("flow", flow, &classes.collect())?,
                    flow.get_ref().clone(),
                ),
                true,
            )?
        } else if let Some(reason) = gate {
            Action::Gate {
                reason: reason.clone(),
                timeout,
                has_fallback: table.fallback.is_some(),
            }
        } else if condition.is_some() {
            Action::Condition
        } else {
            Action::Output
        };
        Ok((kind, action))
    }
}
