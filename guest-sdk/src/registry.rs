//! The registry of the component's classes, triggers and streams, and the exports that dispatch to
//! them.

use std::any::Any;
use std::cell::RefCell;

use serde_json::{Value, json};

use crate::bindings::exports::torpor::runtime::{
    actor, app, projection, runner, socket_handler, stream_handler, tool, trigger,
};
use crate::bindings::{Component, Failure, ledger, sockets};
use crate::ledger::Reducer;
use crate::trigger::TaskHandler;
use crate::{Closed, Error, Fact, Frame, Result, socket};

type Schema = fn() -> Value;

/// What `#[actor]` registers for one class.
#[doc(hidden)]
pub struct Class {
    pub name: &'static str,
    pub methods: &'static [Handler],
    /// The alarm handler, if there is one.
    pub alarm: &'static [Handler],
    pub runs: &'static [Handler],
    /// The name of the run handler that drains the inbox, if there is one.
    pub inbox: &'static [&'static str],
    /// The socket handlers, which are named `open`, `message` and `close`.
    pub socket: &'static [Handler],
    /// Each kind of fact, with its schema.
    pub facts: &'static [(&'static str, Schema)],
    pub projections: &'static [Reducer],
    /// Each tool, with the options of its attribute. This includes methods that are tools.
    pub tools: &'static [(Handler, &'static [&'static str])],
    /// Each step, with whether it may be executed again after a crash.
    pub steps: &'static [(Handler, bool)],
}

/// A function of a class, which takes and returns JSON.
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

fn missing(name: &str) -> Failure {
    Error::new("not_found", format_args!("`{name}` has no such handler")).into_failure()
}

fn find_class(name: &str) -> Result<&'static Class, Failure> {
    registered::<Class>()
        .into_iter()
        .find(|class| class.name == name)
        .ok_or_else(|| missing(name))
}

/// Passes a trigger or a stream handler to `call`.
fn with_task<T>(
    section: &str,
    name: &str,
    call: impl FnOnce(&TaskHandler) -> Result<T>,
) -> Result<T, Failure> {
    let task = registered::<TaskHandler>()
        .into_iter()
        .find(|task| task.section == section && task.name == name)
        .ok_or_else(|| missing(name))?;
    call(task).map_err(Error::into_failure)
}

fn with_reducer<T>(
    class: &str,
    kind: &str,
    call: impl FnOnce(&Reducer) -> Result<T>,
) -> Result<T, Failure> {
    let reducers = find_class(class)?.projections;
    let reducer = reducers
        .iter()
        .find(|reducer| reducer.kind == kind)
        .ok_or_else(|| missing(class))?;
    call(reducer).map_err(Error::into_failure)
}

/// Invokes the handler that `pick` chooses from a class.
fn invoke(
    class: &str,
    pick: impl Fn(&'static Class) -> Option<&'static Handler>,
    arguments: &str,
) -> Result<String, Failure> {
    let handler = pick(find_class(class)?).ok_or_else(|| missing(class))?;
    (handler.invoke)(arguments).map_err(Error::into_failure)
}

fn named(handlers: &'static [Handler], name: &str) -> Option<&'static Handler> {
    handlers.iter().find(|handler| handler.name == name)
}

impl app::Guest for Component {
    fn describe() -> Result<String, Failure> {
        let mut all = json!({"classes": {}, "triggers": {}, "streams": {}});
        let mut add = |section: &str, name: &str, description: Value| {
            if !all[section][name].is_null() {
                let remedy = "rename one, or give its macro `name = \"...\"`";
                let message = format!("two {section} have the name `{name}`; {remedy}");
                return Err(Error::msg(message).into_failure());
            }
            all[section][name] = description;
            Ok(())
        };
        for class in registered::<Class>() {
            add("classes", class.name, class.describe())?;
        }
        for task in registered::<TaskHandler>() {
            let mut description = (task.describe)();
            // The doc comment of the input's type describes the trigger or the stream.
            let docs = description["input"].get("description").cloned();
            description["description"] = docs.unwrap_or(json!(""));
            add(task.section, task.name, description)?;
        }
        Ok(all.to_string())
    }
}

impl Class {
    fn describe(&self) -> Value {
        let facts = self.facts.iter().map(|(kind, schema)| (*kind, schema()));
        let projections = self.projections.iter().map(|reducer| {
            let description = json!({"version": reducer.version, "reads": reducer.reads});
            (reducer.kind, description)
        });
        let tools = self.tools.iter().map(|(tool, options)| {
            let repeatable = options.contains(&"repeatable");
            let read_only = options.contains(&"read_only");
            let mut description = tool.describe_tool(repeatable, read_only);
            description["confirm"] = options.contains(&"confirm").into();
            (tool.name, description)
        });
        let steps = self
            .steps
            .iter()
            .map(|(step, repeatable)| (step.name, step.describe_tool(*repeatable, false)));
        json!({
            "alarm": !self.alarm.is_empty(),
            "methods": signatures(self.methods),
            "runs": signatures(self.runs),
            "inbox": self.inbox.first(),
            "facts": facts.collect::<Value>(),
            "projections": projections.collect::<Value>(),
            "tools": tools.collect::<Value>(),
            "steps": steps.collect::<Value>(),
            "socket": self.socket.iter().map(|handler| handler.name).collect::<Value>(),
        })
    }
}

fn signatures(handlers: &[Handler]) -> Value {
    handlers
        .iter()
        .map(|handler| (handler.name, handler.signature()))
        .collect()
}

impl Handler {
    fn signature(&self) -> Value {
        json!({"description": self.docs, "input": (self.input)(), "output": (self.output)()})
    }

    fn describe_tool(&self, repeatable: bool, read_only: bool) -> Value {
        json!({
            "description": self.docs,
            "input": (self.input)(),
            "repeatable": repeatable,
            "read_only": read_only,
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
        with_task("triggers", &name, |task| (task.work)(&input))
    }

    fn commit(name: String, input: String, output: String) -> Result<(), Failure> {
        with_task("triggers", &name, |task| {
            (task.commit)(&input, Some(&output)).map(drop)
        })
    }

    fn commit_cancelled(name: String, input: String) -> Result<(), Failure> {
        with_task("triggers", &name, |task| {
            (task.commit)(&input, None).map(drop)
        })
    }
}

impl stream_handler::Guest for Component {
    fn serve(name: String, input: String) -> Result<String, Failure> {
        with_task("streams", &name, |task| (task.work)(&input))
    }

    fn commit(name: String, input: String, ending: String) -> Result<String, Failure> {
        with_task("streams", &name, |task| {
            (task.commit)(&input, Some(&ending))
        })
    }
}

impl socket_handler::Guest for Component {
    fn on_open(class: String, id: String, parameters: String) -> Result<(), Failure> {
        socket::set_event(id, ());
        invoke(&class, |class| named(class.socket, "open"), &parameters).map(drop)
    }

    fn on_message(class: String, id: String, frame: sockets::Frame) -> Result<(), Failure> {
        let frame = match frame {
            sockets::Frame::Text(text) => Frame::Text(text),
            sockets::Frame::Binary(bytes) => Frame::Binary(bytes),
        };
        socket::set_event(id, frame);
        invoke(&class, |class| named(class.socket, "message"), "null").map(drop)
    }

    fn on_close(class: String, id: String, code: u16, reason: String) -> Result<(), Failure> {
        socket::set_event(id, Closed { code, reason });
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
