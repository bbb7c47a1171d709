//! Flows: graphs of nodes, whose names and order are checked at deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::classes::Classes;
use super::flow_nodes::{FlowContext, Node, NodeTable};
use super::{Manifest, Registry, Signature};
use crate::Result;

const MAX_NODES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowTable {
    pub(super) class: Spanned<String>,
    #[serde(default)]
    description: String,
    input: Option<Value>,
    nodes: BTreeMap<Spanned<String>, NodeTable>,
}

pub struct Flow {
    /// Each node comes after all that it depends on.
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

/// Makes each flow a run handler of its class, so a flow can be named wherever a handler can.
pub fn add_as_run_handlers(manifest: &Manifest, classes: &mut Classes) -> Result<()> {
    for (name, table) in &manifest.flows {
        let Some(class) = classes.get_mut(table.class.get_ref()) else {
            return Err(manifest.unknown("class", &table.class, classes.keys()));
        };
        manifest.check_identifier(name, "the flow's name")?;
        if class.info.runs.contains_key(name.get_ref()) {
            let message = "its class has a run handler of this name; rename one";
            return Err(manifest.refuse(name, message));
        }
        let signature = Signature {
            description: table.description.clone(),
            input: table.input.clone().unwrap_or(json!({})),
            output: json!({}),
        };
        class.info.runs.insert(name.get_ref().clone(), signature);
    }
    Ok(())
}

pub fn check_all(
    manifest: &Manifest,
    classes: &Classes,
    registry: &Registry,
) -> Result<BTreeMap<String, Arc<Flow>>> {
    let mut flows = BTreeMap::new();
    let mut children = Graph::new();
    for (name, table) in &manifest.flows {
        let context = FlowContext {
            manifest,
            classes,
            registry,
            class: &classes[table.class.get_ref()],
            nodes: &table.nodes,
        };
        flows.insert(
            name.get_ref().clone(),
            Arc::new(check_flow(&context, name)?),
        );
        let started = table.nodes.values().filter_map(NodeTable::child_flow);
        children.insert(name, started.cloned().collect());
    }
    // The order is not needed, but flows must not start each other in a cycle.
    sort_topologically(manifest, "flows", children)?;
    Ok(flows)
}

fn check_flow(context: &FlowContext, name: &Spanned<String>) -> Result<Flow> {
    let manifest = context.manifest;
    let outputs = context.nodes.values().filter(|node| node.is_output());
    if outputs.count() != 1 || context.nodes.len() > MAX_NODES {
        let message =
            format!("a flow has up to {MAX_NODES} nodes, and exactly one of them has `output`");
        return Err(manifest.refuse(name, message));
    }
    let mut nodes = BTreeMap::new();
    let mut dependencies = Graph::new();
    for (name, table) in context.nodes {
        let node = table.check(context, name)?;
        dependencies.insert(name, node.needs.keys().cloned().collect());
        nodes.insert(name, node);
    }
    let order = sort_topologically(manifest, "nodes", dependencies)?;
    Ok(Flow {
        nodes: order.iter().filter_map(|name| nodes.remove(name)).collect(),
    })
}

/// Each name, with the names that it depends on.
type Graph<'a> = BTreeMap<&'a Spanned<String>, BTreeSet<String>>;

/// Puts each name after those that it depends on. A cycle is an error that spells it out.
fn sort_topologically<'a>(
    manifest: &Manifest,
    what: &str,
    mut remaining: Graph<'a>,
) -> Result<Vec<&'a Spanned<String>>> {
    let mut order = Vec::new();
    while let Some(mut current) = remaining.keys().next().copied() {
        // Follows dependencies from the first name, until one has none that remains.
        let mut path = vec![current];
        while let Some(next) = first_dependency(&remaining, current) {
            if let Some(start) = path.iter().position(|seen| *seen == next) {
                path.push(next);
                let cycle: Vec<_> = path[start..].iter().map(ToString::to_string).collect();
                let cycle = cycle.join(" -> ");
                let message =
                    format!("these {what} wait for each other: {cycle}; take one link out");
                return Err(manifest.refuse(next, message));
            }
            path.push(next);
            current = next;
        }
        remaining.remove(&current);
        order.push(current);
    }
    Ok(order)
}

fn first_dependency<'a>(
    graph: &Graph<'a>,
    name: &'a Spanned<String>,
) -> Option<&'a Spanned<String>> {
    let dependencies = &graph[&name];
    graph
        .keys()
        .copied()
        .find(|other| dependencies.contains(other.get_ref()))
}
