//! The component's classes, and the exports that lead to them.

use std::cell::RefCell;

use serde_json::{Map, Value, json};

use crate::bindings::exports::torpor::runtime::{actor, app, runner};
use crate::bindings::{Component, Failure};
use crate::{Error, Result};

#[doc(hidden)]
pub struct Class {
    pub name: &'static str,
    pub methods: &'static [Handler],
    /// One at most.
    pub alarm: &'static [Handler],
    pub runs: &'static [Handler],
    /// The name of one of the runs, or none.
    pub inbox: &'static [&'static str],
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
    static CLASSES: RefCell<Vec<&'static Class>> = const { RefCell::new(Vec::new()) };
}

#[doc(hidden)]
pub fn register(class: &'static Class) {
    CLASSES.with_borrow_mut(|classes| {
        // Some linkers run the constructors again for each export.
        if !classes.iter().any(|known| std::ptr::eq(*known, class)) {
            classes.push(class);
        }
    });
}

/// Invokes the handler that `pick` chooses from a class.
fn invoke(
    class: &str,
    pick: impl Fn(&'static Class) -> Option<&'static Handler>,
    arguments: &str,
) -> Result<String, Failure> {
    let handler =
        CLASSES.with_borrow(|classes| classes.iter().copied().find(|found| found.name == class)).and_then(pick);
    let missing = || Error::new("not_found", format_args!("class `{class}` has no such handler"));
    handler.ok_or_else(missing).and_then(|handler| (handler.invoke)(arguments)).map_err(Error::failure)
}

fn named(handlers: &'static [Handler], name: &str) -> Option<&'static Handler> {
    handlers.iter().find(|handler| handler.name == name)
}

fn signatures(handlers: &[Handler]) -> Value {
    let signature = |handler: &Handler| json!({"description": handler.docs, "input": (handler.input)(), "output": (handler.output)()});
    handlers.iter().map(|handler| (handler.name, signature(handler))).collect()
}

impl app::Guest for Component {
    fn describe() -> Result<String, Failure> {
        let mut classes = Map::new();
        for class in CLASSES.with_borrow(Vec::clone) {
            let description = json!({
                "alarm": !class.alarm.is_empty(),
                "methods": signatures(class.methods),
                "runs": signatures(class.runs),
                "inbox": class.inbox.first(),
            });
            if classes.insert(class.name.into(), description).is_some() {
                let remedy = "rename one, or give it #[actor(name = \"...\")]";
                return Err(
                    Error::msg(format_args!("two types have the class name `{}`; {remedy}", class.name)).failure()
                );
            }
        }
        Ok(json!({"classes": classes}).to_string())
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
