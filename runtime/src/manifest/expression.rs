//! Expressions in CEL: checked at deployment, and evaluated within bounds of time and size.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use cel::common::ast::{CallExpr, EntryExpr, Expr};
use cel::extractors::This;
use cel::{Context, Env, IdedExpr};
use serde_json::Value;

use super::schema::on_large_stack;
use crate::base::{numbers, text};

const MAX_BYTES: usize = 2000;
const MAX_DEPTH: usize = 48;
/// Joining strings within loops is the one way for a short expression to take much memory.
const MAX_PLUSES: usize = 8;
const MAX_TIME: Duration = Duration::from_millis(500);
/// A function that is called in each round of a loop, and is false once the deadline has passed.
/// Its name is not valid CEL, so no expression can call it.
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
const TYPES: &[&str] = &[
    "int",
    "uint",
    "double",
    "string",
    "bool",
    "list",
    "map",
    "null_type",
];

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

/// The most that a result may take, roughly. Its parts may be shared in memory, so it can be far
/// larger as JSON.
const MAX_VALUE_BYTES: usize = 16 << 20;

/// A variable's name, and its members if they are known.
pub type Variable<'a> = (&'a str, Option<&'a [&'a str]>);

pub struct Expression {
    root: IdedExpr,
    /// Each `variable.member` that it reads, where the members are known.
    pub reads: BTreeSet<(String, String)>,
}

/// Evaluates expressions over one set of variables, within one deadline for all of them. Evaluating
/// blocks the thread.
pub struct Interpreter {
    context: Context<'static, 'static>,
    deadline: Instant,
}

/// Walks an expression at deployment.
#[derive(Default)]
struct Checker<'a> {
    variables: &'a [Variable<'a>],
    reads: BTreeSet<(String, String)>,
    /// The variables of the loops around the node that is being checked.
    bound: Vec<String>,
    pluses: usize,
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    IdedExpr {
        id: 0,
        expr: Expr::Call(CallExpr {
            func_name: name.into(),
            target: None,
            args,
        }),
    }
}

fn check_known(what: &str, name: &str, known: &[&str]) -> Result<(), String> {
    if known.contains(&name) {
        return Ok(());
    }
    let known = text::choices(known);
    Err(format!(
        "there is no {what} `{name}`; the choices are {known}"
    ))
}

impl Checker<'_> {
    /// Refuses what could never be evaluated, and makes each loop check the deadline.
    fn check(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), String> {
        if depth > MAX_DEPTH || self.pluses > MAX_PLUSES {
            return Err(format!(
                "it can be {MAX_DEPTH} levels deep and have {MAX_PLUSES} additions; split it"
            ));
        }
        let children: Vec<&mut IdedExpr> = match &mut node.expr {
            Expr::Ident(name) if self.bound.contains(name) || TYPES.contains(&&**name) => {
                Vec::new()
            }
            Expr::Ident(name) => {
                let known: Vec<_> = self.variables.iter().map(|(name, _)| *name).collect();
                return check_known("variable", name, &known)
                    .map_err(|fault| format!("{fault}. Text needs quotes: '{name}'"));
            }
            Expr::Select(select) => {
                if let Expr::Ident(name) = &select.operand.expr
                    && !self.bound.contains(name)
                    && let Some((_, Some(members))) =
                        self.variables.iter().find(|(known, _)| known == name)
                {
                    check_known("member", &select.field, members)?;
                    self.reads.insert((name.clone(), select.field.clone()));
                }
                vec![&mut *select.operand]
            }
            Expr::Call(call) => {
                self.pluses += usize::from(call.func_name == "_+_");
                if call.func_name.starts_with(char::is_alphabetic) {
                    check_known("function", &call.func_name, FUNCTIONS)?;
                }
                call.target
                    .as_deref_mut()
                    .into_iter()
                    .chain(&mut call.args)
                    .collect()
            }
            Expr::Comprehension(each) => {
                let outer = self.bound.len();
                self.bound.push(each.iter_var.clone());
                self.bound.push(each.accu_var.clone());
                self.bound.extend(each.iter_var2.clone());
                for part in [
                    &mut each.iter_range,
                    &mut each.loop_cond,
                    &mut each.loop_step,
                    &mut each.result,
                ] {
                    self.check(part, depth + 1)?;
                }
                self.bound.truncate(outer);
                each.loop_cond = call(
                    "_&&_",
                    vec![call(IN_TIME, Vec::new()), each.loop_cond.clone()],
                );
                Vec::new()
            }
            Expr::List(list) => list.elements.iter_mut().collect(),
            Expr::Map(map) => {
                let entries = map
                    .entries
                    .iter_mut()
                    .filter_map(|entry| match &mut entry.expr {
                        EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                        EntryExpr::StructField(_) => None,
                    });
                entries.flatten().collect()
            }
            Expr::Literal(_) => Vec::new(),
            Expr::Struct(_) | Expr::Unspecified => return Err("it cannot build messages".into()),
        };
        for child in children {
            self.check(child, depth + 1)?;
        }
        Ok(())
    }
}

impl Expression {
    /// Compiles `source`, which can read `variables`. An error is the reason, for a message.
    pub fn new(source: &str, variables: &[Variable]) -> Result<Self, String> {
        if source.len() > MAX_BYTES {
            return Err(format!("it is over {MAX_BYTES} bytes; split it"));
        }
        on_large_stack(|| {
            let mut root = STANDARD
                .parser()
                .parse(source)
                .map_err(|faults| faults.to_string())?;
            let mut checker = Checker {
                variables,
                ..Checker::default()
            };
            checker.check(&mut root, 0)?;
            Ok(Self {
                root,
                reads: checker.reads,
            })
        })
    }
}

/// An integer beyond 64 bits stays a [stand-in](numbers). So it can be passed on whole, but
/// arithmetic on it fails.
fn to_cel(json: &Value) -> cel::Value {
    if let Some(literal) = numbers::literal_of(json)
        && !numbers::is_integer(literal)
    {
        return literal.parse::<f64>().unwrap_or_default().into();
    }
    match json {
        Value::Null => cel::Value::Null,
        Value::Bool(value) => (*value).into(),
        Value::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(signed), _) => signed.into(),
            (None, Some(unsigned)) => unsigned.into(),
            (None, None) => number.as_f64().unwrap_or_default().into(),
        },
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(to_cel).collect::<Vec<_>>().into(),
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| (name.clone(), to_cel(value)))
            .collect::<HashMap<_, _>>()
            .into(),
    }
}

/// Converts a result, and fails once it has taken more than `bytes_left`.
fn to_json(value: &cel::Value, bytes_left: &mut usize) -> Result<Value, String> {
    let bytes = if let cel::Value::String(text) = value {
        text.len()
    } else {
        0
    };
    *bytes_left = bytes_left
        .checked_sub(bytes + 16)
        .ok_or("its value is too large")?;
    Ok(match value {
        cel::Value::Null => Value::Null,
        cel::Value::Bool(value) => (*value).into(),
        cel::Value::Int(number) => (*number).into(),
        cel::Value::UInt(number) => (*number).into(),
        cel::Value::Float(number) => (*number).into(),
        cel::Value::String(text) => text.as_str().into(),
        cel::Value::List(items) => items
            .iter()
            .map(|item| to_json(item, bytes_left))
            .collect::<Result<_, _>>()?,
        cel::Value::Map(members) => {
            let member = |(name, value): (&cel::objects::Key, _)| {
                let name = name.to_string();
                *bytes_left = bytes_left.saturating_sub(name.len());
                Ok((name, to_json(value, bytes_left)?))
            };
            members
                .map
                .iter()
                .map(member)
                .collect::<Result<_, String>>()?
        }
        _ => return Err("its value has no JSON form".into()),
    })
}

impl Interpreter {
    pub fn new(variables: &Value) -> Self {
        let deadline = Instant::now() + MAX_TIME;
        let mut context = Context::with_env(STANDARD.clone());
        let added = [
            context.add_function(IN_TIME, move || Instant::now() < deadline),
            context.add_function("lowerAscii", |This(text): This<Arc<String>>| {
                text.to_ascii_lowercase()
            }),
            context.add_function("upperAscii", |This(text): This<Arc<String>>| {
                text.to_ascii_uppercase()
            }),
            context.add_function("trim", |This(text): This<Arc<String>>| {
                text.trim().to_owned()
            }),
        ];
        debug_assert!(added.iter().all(Result::is_ok));
        for (name, value) in variables.as_object().into_iter().flatten() {
            context.add_variable_from_value(name, to_cel(value));
        }
        Self { context, deadline }
    }

    pub fn value(&self, expression: &Expression) -> Result<Value, String> {
        match self.context.resolve(&expression.root) {
            _ if Instant::now() >= self.deadline => Err("it took too long".into()),
            Ok(value) => {
                let mut bytes_left = MAX_VALUE_BYTES;
                to_json(&value, &mut bytes_left)
            }
            Err(error) => Err(text::excerpt(&error.to_string(), 200)),
        }
    }

    pub fn holds(&self, condition: &Expression) -> Result<bool, String> {
        self.value(condition)?
            .as_bool()
            .ok_or_else(|| "it is neither true nor false".into())
    }
}
