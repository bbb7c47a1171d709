//! The bindings that are generated from the WIT.

// On targets other than wasm32 nothing is exported, so that a guest's unit tests and lints work on
// its author's machine.
#![cfg_attr(not(target_arch = "wasm32"), allow(dead_code, unused))]

wit_bindgen::generate!({ world: "guest" });

pub use self::torpor::runtime::types::{Address, Failure};
pub use self::torpor::runtime::*;

/// The type that implements the component's exports, in `registry`.
pub struct Component;

#[cfg(target_arch = "wasm32")]
export!(Component);
