//! What a query may do. SQLite asks about each action as it compiles a statement.

const CREATE_TEMP_INDEX: u32 = 3;
const CREATE_TEMP_VIEW: u32 = 6;
const INSERT: u32 = 18;
const PRAGMA: u32 = 19;
const TRANSACTION: u32 = 22;
const ATTACH: u32 = 24;
const DETACH: u32 = 25;

/// The pragmas whose argument only says what to look at, or is stored in the database.
const PLAIN_PRAGMAS: &[&str] = &[
    "application_id",
    "foreign_key_check",
    "foreign_key_list",
    "index_info",
    "index_list",
    "index_xinfo",
    "integrity_check",
    "optimize",
    "quick_check",
    "table_info",
    "table_list",
    "table_xinfo",
    "user_version",
];

/// The settings that a turn can change for itself.
const TURN_PRAGMAS: &[&str] = &[
    "analysis_limit",
    "case_sensitive_like",
    "defer_foreign_keys",
    "legacy_alter_table",
    "recursive_triggers",
    "reverse_unordered_selects",
];

/// Who wrote a query.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Author {
    /// Torpor itself, which may do anything.
    #[default]
    Host,
    /// A guest, or an operator who means to write.
    App,
    /// A migration's file. Its `BEGIN` and `COMMIT` are ignored, since it is atomic anyway.
    Migration,
    /// An operator who only reads.
    Reader,
}

/// The answers of an authorizer, with SQLite's numbers.
pub enum Decision {
    Allow = 0,
    Deny = 1,
    Ignore = 2,
}

/// One action of a statement. What its first two texts mean depends on `code`.
pub struct Action<'a> {
    pub code: u32,
    pub first: Option<&'a str>,
    pub second: Option<&'a str>,
    pub database: Option<&'a str>,
}

#[derive(Default)]
pub struct Rules {
    pub author: Author,
    /// Why the last action was denied.
    pub denial: Option<String>,
    /// Whether a pragma has been compiled. Many act at that moment, so none is kept for reuse.
    pub saw_pragma: bool,
    /// What `PRAGMA foreign_keys` has asked for. SQLite ignores that within a transaction, and a
    /// migration that then drops a table would delete the rows that refer to it. So the host sets it.
    pub foreign_keys: Option<bool>,
    /// Whether the connection has settings or temporary objects that a new one would lack.
    pub has_own_state: bool,
}

impl Rules {
    pub fn decide(&mut self, action: &Action) -> Decision {
        if self.author == Author::Host {
            return Decision::Allow;
        }
        match action.code {
            ATTACH | DETACH => self.deny(
                "an actor has one database, and can attach no other; \
                 call another actor to use its data",
            ),
            TRANSACTION => self.transaction(action.first),
            PRAGMA => self.pragma(action.first.unwrap_or_default(), action.second),
            CREATE_TEMP_INDEX..=CREATE_TEMP_VIEW => self.allow_for_the_turn(),
            INSERT if action.database == Some("temp") => self.allow_for_the_turn(),
            _ => Decision::Allow,
        }
    }

    fn transaction(&mut self, verb: Option<&str>) -> Decision {
        if self.author == Author::Migration && verb != Some("ROLLBACK") {
            return Decision::Ignore;
        }
        self.deny(
            "the turn is the transaction, so BEGIN, COMMIT and ROLLBACK are refused; \
             to undo part of a turn, use SAVEPOINT and ROLLBACK TO",
        )
    }

    fn pragma(&mut self, name: &str, argument: Option<&str>) -> Decision {
        self.saw_pragma = true;
        let name = name.to_ascii_lowercase();
        let Some(argument) = argument else {
            return Decision::Allow;
        };
        if PLAIN_PRAGMAS.contains(&name.as_str()) {
            return Decision::Allow;
        }
        if TURN_PRAGMAS.contains(&name.as_str()) {
            return self.allow_for_the_turn();
        }
        if name == "foreign_keys" {
            let is_on = ["1", "on", "true", "yes"].contains(&&*argument.to_ascii_lowercase());
            self.foreign_keys = Some(is_on);
            self.has_own_state |= !is_on;
            return Decision::Ignore;
        }
        self.deny(&format!(
            "`PRAGMA {name}` cannot be set, since Torpor manages the database's storage and \
             integrity; remove the statement"
        ))
    }

    fn allow_for_the_turn(&mut self) -> Decision {
        self.has_own_state = true;
        Decision::Allow
    }

    fn deny(&mut self, reason: &str) -> Decision {
        self.denial = Some(reason.into());
        Decision::Deny
    }
}
