//! Guardrails: rules in CEL, checked at deployment and evaluated within bounds at each tool call.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use cel::common::ast::{CallExpr, EntryExpr, Expr};
use cel::extractors::This;
use cel::{Context, Env, IdedExpr};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml::Spanned;

use super::manifest::Manifest;
use super::schema::on_large_stack;
use crate::{ErrorKind, Result, text};

const MAX_BYTES: usize = 2000;
const MAX_DEPTH: usize = 48;
/// Joining strings within loops is the one way for a short rule to take much memory.
const MAX_PLUSES: usize = 8;
const MAX_TIME: Duration = Duration::from_millis(500);
/// Called in each round of a loop. No rule can spell it.
const IN_TIME: &str = "@in_time";
const FUNCTIONS: &[&str] = &[
    "size",
    "contains",
    "startsWith",
    "endsWith",
    "matches",
    "lowerAscii",
    "upperAscii",
    "trim",
    "int",
    "uint",
    "double",
    "string",
    "bool",
    "type",
    "dyn",
];
const TYPES: &[&str] = &["int", "uint", "double", "string", "bool", "list", "map", "null_type"];
const TOOL_MEMBERS: &[&str] = &["name", "kind", "repeatable", "read_only"];
const RUN_MEMBERS: &[&str] = &["id", "class", "name", "handler", "input", "depth", "usage"];

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleTable {
    when: Spanned<String>,
    #[serde(default)]
    allow: bool,
    deny: Option<String>,
    require_approval: Option<String>,
}

/// What a check decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// It may go ahead.
    Allow,
    /// It is refused.
    Deny,
    /// It waits until someone approves it.
    RequireApproval,
}

pub struct Rule {
    condition: IdedExpr,
    verdict: Verdict,
    reason: String,
}

#[derive(Default)]
struct Checker {
    bound: Vec<String>,
    pluses: usize,
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    IdedExpr { id: 0, expr: Expr::Call(CallExpr { func_name: name.into(), target: None, args }) }
}

impl Checker {
    /// Refuses what could never be evaluated, and makes each loop watch the time.
    fn check(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        let unknown = |what: &str, name: &str, known: &[&str]| match known.contains(&name) {
            true => Ok(()),
            false => Err(format!("there is no {what} `{name}`; the choices are {}", text::choices(known))),
        };
        if depth > MAX_DEPTH || self.pluses > MAX_PLUSES {
            return Err(format!("it can be {MAX_DEPTH} levels deep and have {MAX_PLUSES} additions; split it"));
        }
        let children: Vec<&mut IdedExpr> = match &mut node.expr {
            Expr::Ident(name) if self.bound.contains(name) || TYPES.contains(&&**name) => Vec::new(),
            Expr::Ident(name) => return unknown("variable", name, &["tool", "args", "run"]),
            Expr::Select(select) => {
                match &select.operand.expr {
                    Expr::Ident(name) if self.bound.contains(name) => {}
                    Expr::Ident(name) if name == "tool" => unknown("member", &select.field, TOOL_MEMBERS)?,
                    Expr::Ident(name) if name == "run" => unknown("member", &select.field, RUN_MEMBERS)?,
                    _ => {}
                }
                vec![&mut *select.operand]
            }
            Expr::Call(call) => {
                self.pluses += usize::from(call.func_name == "_+_");
                if call.func_name.starts_with(char::is_alphabetic) {
                    unknown("function", &call.func_name, FUNCTIONS)?;
                }
                call.target.as_deref_mut().into_iter().chain(&mut call.args).collect()
            }
            Expr::Comprehension(each) => {
                let outer = self.bound.len();
                self.bound
                    .extend([each.iter_var.clone(), each.accu_var.clone()].into_iter().chain(each.iter_var2.clone()));
                for part in [&mut each.iter_range, &mut each.loop_cond, &mut each.loop_step, &mut each.result] {
                    self.check(part, depth + 1)?;
                }
                self.bound.truncate(outer);
                each.loop_cond = call("_&&_", vec![call(IN_TIME, Vec::new()), each.loop_cond.clone()]);
                Vec::new()
            }
            Expr::List(list) => list.elements.iter_mut().collect(),
            Expr::Map(map) => {
                let entries = map.entries.iter_mut().filter_map(|entry| match &mut entry.expr {
                    EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                    EntryExpr::StructField(_) => None,
                });
                entries.flatten().collect()
            }
            Expr::Literal(_) => Vec::new(),
            Expr::Struct(_) | Expr::Unspecified => return Err("it cannot build messages".into()),
        };
        children.into_iter().try_for_each(|child| self.check(child, depth + 1))
    }
}

impl Rule {
    pub fn new(table: &RuleTable, manifest: &Manifest) -> Result<Self> {
        manifest.within(&table.when, |source| {
            let refused = |fault: String| ErrorKind::InvalidManifest.error(format!("this rule is refused: {fault}"));
            let (verdict, reason) = match (table.allow, table.deny.clone(), table.require_approval.clone()) {
                _ if source.len() > MAX_BYTES => {
                    return Err(refused(format!("it is over {MAX_BYTES} bytes; split it")));
                }
                (true, None, None) => (Verdict::Allow, String::new()),
                (false, Some(reason), None) => (Verdict::Deny, reason),
                (false, None, Some(reason)) => (Verdict::RequireApproval, reason),
                _ => {
                    return Err(refused(
                        "give it one of `allow = true`, `deny = REASON` and `require_approval = REASON`".into(),
                    ));
                }
            };
            let compile = || {
                let mut condition = STANDARD.parser().parse(source).map_err(|faults| faults.to_string())?;
                Checker::default().check(&mut condition, 0).map(|()| condition)
            };
            Ok(Self { condition: on_large_stack(compile).map_err(refused)?, verdict, reason })
        })
    }
}

fn to_cel(json: &Value) -> cel::Value {
    match json {
        Value::Null => cel::Value::Null,
        Value::Bool(value) => (*value).into(),
        Value::Number(number) => number.as_i64().map_or_else(|| number.as_f64().unwrap_or_default().into(), Into::into),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(to_cel).collect::<Vec<_>>().into(),
        Value::Object(members) => {
            members.iter().map(|(name, value)| (name.clone(), to_cel(value))).collect::<HashMap<_, _>>().into()
        }
    }
}

/// The verdict of the first rule that holds, with its reason. One that cannot be evaluated denies. Blocks.
pub fn judge(rules: &[Rule], variables: &Value) -> (Verdict, String) {
    let (deadline, mut context) = (Instant::now() + MAX_TIME, Context::with_env(STANDARD.clone()));
    let added = [
        context.add_function(IN_TIME, move || Instant::now() < deadline),
        context.add_function("lowerAscii", |This(text): This<Arc<String>>| text.to_ascii_lowercase()),
        context.add_function("upperAscii", |This(text): This<Arc<String>>| text.to_ascii_uppercase()),
        context.add_function("trim", |This(text): This<Arc<String>>| text.trim().to_owned()),
    ];
    debug_assert!(added.iter().all(Result::is_ok));
    for (name, value) in variables.as_object().into_iter().flatten() {
        context.add_variable_from_value(name, to_cel(value));
    }
    for (index, rule) in rules.iter().enumerate() {
        let fault = match context.resolve(&rule.condition) {
            _ if Instant::now() >= deadline => "it took too long".into(),
            Ok(cel::Value::Bool(true)) => return (rule.verdict, rule.reason.clone()),
            Ok(cel::Value::Bool(false)) => continue,
            Ok(_) => "it is neither true nor false".into(),
            Err(error) => error.to_string(),
        };
        return (Verdict::Deny, format!("rule {} could not be evaluated: {fault:.200}", index + 1));
    }
    (Verdict::Allow, String::new())
}
