//! A throwaway PostgreSQL.

use std::path::Path;
use std::process::{Command, Stdio};

/// A PostgreSQL server, which is stopped and removed on drop.
pub struct Database {
    dir: tempfile::TempDir,
    pub url: String,
}

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/postgres");

fn script(action: &str, dir: &Path) -> Option<String> {
    let output = Command::new(SCRIPT)
        .arg(action)
        .arg(dir)
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    output
        .status
        .success()
        .then(|| String::from_utf8(output.stdout).unwrap().trim().into())
}

impl Database {
    pub fn start() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self {
            url: script("start", dir.path()).expect("PostgreSQL did not start"),
            dir,
        }
    }

    pub fn data(&self) -> std::path::PathBuf {
        self.dir.path().join("data")
    }

    /// Stops the server abruptly, as a crash would.
    pub fn stop(&self) {
        script("stop", self.dir.path()).expect("PostgreSQL did not stop");
    }

    pub fn resume(&self) {
        script("start", self.dir.path()).expect("PostgreSQL did not start again");
    }

    /// Runs one of PostgreSQL's client programs on the database.
    pub fn client(&self, program: &str, arguments: &[&str]) {
        let status = Command::new(SCRIPT)
            .arg("client")
            .arg(self.dir.path())
            .arg(program)
            .args(arguments)
            .status();
        assert!(status.unwrap().success(), "{program} failed");
    }

    /// Loads a file that `pg_dump` wrote.
    pub fn load_dump(&self, dump: &Path) {
        let dump = dump.to_str().unwrap();
        self.client(
            "psql",
            &["-q", "-o", "/dev/null", "-v", "ON_ERROR_STOP=1", "-f", dump],
        );
    }

    pub async fn execute(&self, sql: &str) {
        let (client, connection) = tokio_postgres::connect(&self.url, tokio_postgres::NoTls)
            .await
            .unwrap();
        tokio::spawn(connection);
        client.batch_execute(sql).await.unwrap();
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.data().join("postmaster.pid").exists() {
            script("stop", self.dir.path());
        }
    }
}
