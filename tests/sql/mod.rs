//! An actor's SQL database. Each SDK's own interface to it is in the conformance suite.

mod against_native;
mod hazards;
mod migrations;
mod operators;
mod turns;

use futures_util::TryStreamExt;

use crate::support::*;

trait Queries {
    /// Runs queries in one turn that must succeed, and gives the rows of the last.
    async fn query(&self, queries: &[&str]) -> Value;
    /// Runs queries in one turn that must fail.
    async fn refused(&self, queries: &[&str]) -> Error;
    /// The database as a file.
    async fn file(&self) -> Vec<u8>;
}

impl Queries for Actor {
    async fn query(&self, queries: &[&str]) -> Value {
        self.ok("run", json!({"queries": queries})).await
    }

    async fn refused(&self, queries: &[&str]) -> Error {
        self.err("run", json!({"queries": queries})).await
    }

    async fn file(&self) -> Vec<u8> {
        let chunks = self.export_database().await.unwrap();
        chunks.try_collect::<Vec<_>>().await.unwrap().concat()
    }
}

/// A query for the column `n`, from 1 to `count`.
fn numbers(count: u32) -> String {
    format!(
        "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s LIMIT {count}) SELECT n FROM s"
    )
}
