//! All integration tests, as one binary. They use real components and the real `torpor`.

mod agents;
mod alarms;
mod calls;
mod cli;
mod crashes;
mod deployment;
mod egress;
mod examples;
mod govern;
mod http_api;
mod inbox;
mod install;
mod ledger;
mod observe;
mod output_gate;
mod packs;
mod runs;
mod sandbox;
mod sdk;
mod sockets;
mod storage;
mod streams;
mod support;
mod topics;
mod triggers;
