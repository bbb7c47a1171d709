//! All integration tests, as one binary. They use real components and the real `torpor`.

mod alarms;
mod calls;
mod cli;
mod crashes;
mod deployment;
mod egress;
mod examples;
mod http_api;
mod inbox;
mod ledger;
mod runs;
mod sandbox;
mod sdk;
mod sockets;
mod storage;
mod streams;
mod support;
mod topics;
mod triggers;
