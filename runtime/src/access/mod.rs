//! Who may do what: principals, tokens, roles and capabilities.

mod principal;
mod roles;
mod stored_roles;
mod token_watch;
mod tokens;

pub use self::principal::{GrantScope, Principal};
pub use self::roles::{Capability, Grant, Role};
pub use self::stored_roles::RoleDefinition;
pub use self::tokens::{NewToken, TokenInfo, Tokens, remove_grants};
