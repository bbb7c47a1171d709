//! Stored members that this code's types do not know, because another version of the app wrote
//! them.
//!
//! They are found when a value is read, and put back when it is written. The Python and TypeScript
//! SDKs follow the same rules, which the manual gives under "Fields".

mod find;
mod keep;
mod tree;

pub use self::find::{Ignored, mark_ignored, mark_unwritten, read};
pub use self::keep::keep;
pub use self::tree::{Member, Tree};
