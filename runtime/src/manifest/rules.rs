//! Guardrails: rules in CEL that are evaluated at each tool call.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml::Spanned;

use super::Manifest;
use super::expression::{Expression, Interpreter, Variable};
use crate::Result;

const VARIABLES: &[Variable] = &[
    ("tool", Some(&["name", "kind", "repeatable", "read_only"])),
    ("args", None),
    (
        "run",
        Some(&[
            "id",
            "class",
            "name",
            "handler",
            "input",
            "depth",
            "usage",
            "principal",
            "user",
        ]),
    ),
];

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// It may go ahead.
    Allow,
    /// It is refused.
    Deny,
    /// It is held until its class or its actor is resumed.
    Pause,
    /// It waits until someone approves it.
    RequireApproval,
}

pub struct Rule {
    condition: Expression,
    verdict: Verdict,
    reason: String,
}

impl RuleTable {
    pub(super) fn check(&self, manifest: &Manifest) -> Result<Rule> {
        let refused =
            |fault: &str| manifest.refuse(&self.when, format!("this rule is refused: {fault}"));
        let (verdict, reason) = match (self.allow, &self.deny, &self.require_approval) {
            (true, None, None) => (Verdict::Allow, String::new()),
            (false, Some(reason), None) => (Verdict::Deny, reason.clone()),
            (false, None, Some(reason)) => (Verdict::RequireApproval, reason.clone()),
            _ => {
                return Err(refused(
                    "give it one of `allow = true`, `deny = REASON` \
                     and `require_approval = REASON`",
                ));
            }
        };
        let condition =
            Expression::new(self.when.get_ref(), VARIABLES).map_err(|fault| refused(&fault))?;
        Ok(Rule {
            condition,
            verdict,
            reason,
        })
    }
}

/// The verdict and the reason of the first rule that holds. A rule that cannot be evaluated denies.
/// This blocks the thread.
pub fn evaluate_rules(rules: &[Rule], variables: &Value) -> (Verdict, String) {
    let interpreter = Interpreter::new(variables);
    for (index, rule) in rules.iter().enumerate() {
        match interpreter.holds(&rule.condition) {
            Ok(true) => return (rule.verdict, rule.reason.clone()),
            Ok(false) => {}
            Err(fault) => {
                return (
                    Verdict::Deny,
                    format!("rule {} could not be evaluated: {fault}", index + 1),
                );
            }
        }
    }
    (Verdict::Allow, String::new())
}
