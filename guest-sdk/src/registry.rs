//! The component's classes, and the exports that lead to them.

use std::any::Any;
use std::cell::RefCell;

use serde_json::{Value, json};

use crate::bindings::exports::torpor::runtime::{
    actor, app, projection, runner, socket_handler, stream_handler, tool, trigger,
};
use crate::bindings::{Component, Failure, ledger, sockets};
use crate::ledger::Reducer;
use crate::trigger::Entry;
use crate::{Closed, Error, Fact, Frame, Result, socket};

type Schema = fn() -> Value;

#[doc(hidden)]
pub struct Class {
    pub name: &'static str,
    pub methods: &'static [Handler],
    /// One at most.
    pub alarm: &'static [Handler],
    pub runs: &'static [Handler],
    /// The name of one of the runs, or none.
    pub inbox: &'static [&'static str],
    /// Named `open`, `message` and `close`.
    pub socket: &'static [Handler],
    /// Each kind, with its schema.
    pub facts: &'static [(&'static str, Schema)],
    pub projections: &'static [Reducer],
    /// Each with the options of its mark. A method that is a tool is here too.
    pub tools: &'static [(Handler, &'static [&'static str])],
    /// Each with whether it may be executed again.
    pub steps: &'static [(Handler, bool)],
}

#[doc(hidden)]
pub struct Handler {
    pub name: &'static str,
    pub docs: &'static str,
    pub input: fn() -> Value,
    pub output: fn() -> Value,
    pub invoke: fn(&str) -> Result<String>,
}

thread_local! {
    static REGISTERED: RefCell<Vec<&'static dyn Any>> = const { RefCell::new(Vec::new()) };
}

/// Adds a class, a trigger or a stream handler.
#[doc(hidden)]
pub fn register(item: &'static dyn Any) {
    REGISTERED.with_borrow_mut(|all| {
        // Some linkers run the constructors again for each export.
        if !all.iter().any(|known| std::ptr::addr_eq(*known, item)) {
            all.push(item);
        }
    });
}

fn registered<T: Any>() -> Vec<&'static T> {
    REGISTERED.with_borrow(|all| all.iter().filter_map(|item| item.downcast_ref()).collect())
}

fn missing(name: &str) -> Error {
    Error::new("not_found", format_args!("`{name}` has no such handler"))
}

fn find_class(name: &str) -> Option<&'static Class> {
    registered::<Class>()
        .into_iter()
        .find(|class| class.name == name)
}

fn with_entry<T>(
    section: &str,
    name: &str,
    call: impl FnOnce(&Entry) -> Result<T>,
) -> Result<T, Failure> {
    let entry = registered::<Entry>()
        .into_iter()
        .find(|entry| (entry.section, entry.name) == (section, name));
    entry
        .ok_or_else(|| missing(name))
        .and_then(call)
        .map_err(Error::failure)
}

fn with_reducer<T>(
    class: &str,
    kind: &str,
    call: impl FnOnce(&Reducer) -> Result<T>,
) -> Result<T, Failure> {
    let reducer = find_class(class).and_then(|class| {
        class
            .projections
            .iter()
            .find(|reducer| reducer.kind == kind)
    });
    reducer
        .ok_or_else(|| missing(class))
        .and_then(call)
        .map_err(Error::failure)
}

/// Invokes the handler that `pick` chooses from a class.
fn invoke(
    class: &str,
    pick: impl Fn(&'static Class) -> Option<&'static Handler>,
    arguments: &str,
) -> Result<String, Failure> {
    find_class(class)
        .and_then(pick)
        .ok_or_else(|| missing(class))
        .and_then(|handler| (handler.invoke)(arguments))
        .map_err(Error::failure)
}

fn named(handlers: &'static [Handler], name: &str) -> Option<&'static Handler> {
    handlers.iter().find(|handler| handler.name == name)
}

fn signatures(handlers: &[Handler]) -> Value {
    let signature = |handler: &Handler| json!({"description": handler.docs, "input": (handler.input)(), "output": (handler.output)()});
    handlers
        .iter()
        .map(|handler| (handler.name, signature(handler)))
        .collect()
}

impl app::Guest for Component {
    fn describe() -> Result<String, Failure> {
        let mut all = json!({"classes": {}, "triggers": {}, "streams": {}});
        let classes = registered::<Class>()
            .into_iter()
            .map(|class| ("classes", class.name, class.describe()));
        let entries = registered::<Entry>().into_iter().map(|entry| {
            let mut description = (entry.describe)();
            description["description"] = description["input"]
                .get("description")
                .cloned()
                .unwrap_or(json!(""));
            (entry.section, entry.name, description)
        });
        for (section, name, description) in classes.chain(entries) {
            if !std::mem::replace(&mut all[section][name], description).is_null() {
                let remedy = "rename one, or give its macro `name = \"...\"`";
                return Err(Error::msg(format_args!(
                    "two {section} have the name `{name}`; {remedy}"
                ))
                .failure());
            }
        }
        Ok(all.to_string())
    }
}

impl Class {
    fn describe(&self) -> Value {
        let projection = |reducer: &Reducer| {
            (
                reducer.kind,
                json!({"version": reducer.version, "reads": reducer.reads}),
            )
        };
        json!({
            "alarm": !self.alarm.is_empty(),
            "methods": signatures(self.methods),
            "runs": signatures(self.runs),
            "inbox": self.inbox.first(),
            "facts": self.facts.iter().map(|(kind, schema)| (*kind, schema())).collect::<Value>(),
            "projections": self.projections.iter().map(projection).collect::<Value>(),
            "tools": self.tools.iter().map(|(tool, marks)| (tool.name, crate::agent::describe_tool(tool, marks))).collect::<Value>(),
        "steps": self.steps.iter().map(|(step, repeatable)| {
                (step.name, crate::agent::describe_tool(step, if *repeatable { &["repeatable"] } else { &[] }))
            }).collect::<Value>(),
            "socket": self.socket.iter().map(|handler| handler.name).collect::<Value>(),
        })
    }
}

impl actor::Guest for Component {
    fn call(class: String, method: String, arguments: String) -> Result<String, Failure> {
        invoke(&class, |class| named(class.methods, &method), &arguments)
    }

    fn on_alarm(class: String) -> Result<(), Failure> {
        invoke(&class, |class| class.alarm.first(), "null").map(drop)
    }
}

impl runner::Guest for Component {
    fn run(class: String, handler: String, input: String) -> Result<String, Failure> {
        invoke(&class, |class| named(class.runs, &handler), &input)
    }
}

impl projection::Guest for Component {
    fn identify(
        class: String,
        kind: String,
        fact: ledger::Fact,
    ) -> Result<Option<String>, Failure> {
        with_reducer(&class, &kind, |reducer| (reducer.identify)(&Fact(fact)))
    }

    fn reduce(
        class: String,
        kind: String,
        state: Option<String>,
        fact: ledger::Fact,
    ) -> Result<String, Failure> {
        with_reducer(&class, &kind, |reducer| {
            (reducer.reduce)(state.as_deref(), &Fact(fact))
        })
    }
}

impl trigger::Guest for Component {
    fn acquire(name: String, input: String) -> Result<String, Failure> {
        with_entry("triggers", &name, |entry| (entry.work)(&input))
    }

    fn commit(name: String, input: String, output: String) -> Result<(), Failure> {
        with_entry("triggers", &name, |entry| {
            (entry.commit)(&input, Some(&output)).map(drop)
        })
    }

    fn commit_cancelled(name: String, input: String) -> Result<(), Failure> {
        with_entry("triggers", &name, |entry| {
            (entry.commit)(&input, None).map(drop)
        })
    }
}

impl stream_handler::Guest for Component {
    fn serve(name: String, input: String) -> Result<String, Failure> {
        with_entry("streams", &name, |entry| (entry.work)(&input))
    }

    fn commit(name: String, input: String, ending: String) -> Result<String, Failure> {
        with_entry("streams", &name, |entry| {
            (entry.commit)(&input, Some(&ending))
        })
    }
}

impl socket_handler::Guest for Component {
    fn on_open(class: String, id: String, parameters: String) -> Result<(), Failure> {
        socket::give(id, ());
        invoke(&class, |class| named(class.socket, "open"), &parameters).map(drop)
    }

    fn on_message(class: String, id: String, frame: sockets::Frame) -> Result<(), Failure> {
        let frame = match frame {
            sockets::Frame::Text(text) => Frame::Text(text),
            sockets::Frame::Binary(bytes) => Frame::Binary(bytes),
        };
        socket::give(id, frame);
        invoke(&class, |class| named(class.socket, "message"), "null").map(drop)
    }

    fn on_close(class: String, id: String, code: u16, reason: String) -> Result<(), Failure> {
        socket::give(id, Closed { code, reason });
        invoke(&class, |class| named(class.socket, "close"), "null").map(drop)
    }
}

impl tool::Guest for Component {
    fn call(class: String, name: String, arguments: String) -> Result<String, Failure> {
        let find = |class: &'static Class| {
            let tools = class.tools.iter().map(|(tool, _)| tool);
            let steps = class.steps.iter().map(|(step, _)| step);
            tools.chain(steps).find(|function| function.name == name)
        };
        invoke(&class, find, &arguments)
    }
}
