//! The WebSocket close codes that the host uses.

/// The actor was deleted.
pub const GOING_AWAY: u16 = 1001;
/// The connection ended without a close code.
pub const ABNORMAL: u16 = 1006;
/// The client has lost its access.
pub const POLICY_VIOLATION: u16 = 1008;
/// A handler or a commit failed.
pub const INTERNAL_ERROR: u16 = 1011;
/// The actor has moved to another node.
pub const SERVICE_RESTART: u16 = 1012;
/// The host could not run a handler, or the client is too far behind.
pub const TRY_AGAIN_LATER: u16 = 1013;
