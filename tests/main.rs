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
mod runs;
mod sandbox;
mod sdk;
mod storage;
mod support;
mod topics;
