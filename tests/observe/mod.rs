//! Telemetry, the world model, and day-two operations.

mod backups;
mod retention;
mod telemetry;
mod world;

use torpor_runtime::{IncidentKind, RunFilter, StartOptions, Status};

use crate::agents;
use crate::govern::set;
use crate::runs::{get, info, list, output, run, script, signal};
use crate::support::*;
