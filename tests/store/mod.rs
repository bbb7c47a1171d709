//! The embedded store's files, under the real binary.

mod commit_log;
mod folder;
mod full_disk;
mod values;

use std::path::{Path, PathBuf};

use crate::support::*;

/// A data folder, with room beside it for other files.
struct TestFolder {
    dir: tempfile::TempDir,
}

impl TestFolder {
    fn new() -> Self {
        Self {
            dir: tempfile::tempdir().unwrap(),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn text(&self, name: &str) -> String {
        self.path(name).to_str().unwrap().into()
    }

    /// Starts a server, whose warnings go to the file `log`.
    fn start(&self) -> Server {
        let log = std::fs::File::create(self.path("log")).unwrap();
        Server::spawn(
            Server::command(&self.path("data"), &[])
                .env("TORPOR_LOG", "warn")
                .stderr(log),
        )
    }

    fn start_with_probe(&self) -> Server {
        let server = self.start();
        self.deploy(&server);
        server
    }

    fn deploy(&self, server: &Server) {
        server
            .cli(&["deploy", &probe_dir(self.dir.path(), "")])
            .unwrap();
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    /// Runs a command that works on the data folder.
    fn run(&self, command: &str) -> Result<String, String> {
        outcome(&mut torpor(&[command, "--data", &self.text("data")]))
    }

    /// The stderr of a server that refuses to start.
    fn refusal(&self) -> String {
        let data = self.text("data");
        let serve = torpor(&["serve", "--listen", "127.0.0.1:0", "--data", &data]);
        let mut bounded = std::process::Command::new("timeout");
        bounded
            .arg("60")
            .arg(serve.get_program())
            .args(serve.get_args())
            .env_remove("TORPOR_STORE");
        outcome(&mut bounded).unwrap_err()
    }
}

async fn stop(mut server: Server) {
    server.terminate();
    assert!(server.exit_status().await.success());
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries
            .flat_map(|entry| files_under(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.into()],
    }
}

fn change_file(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    assert!(
        parts.iter().all(|part| text.contains(part)),
        "not all of {parts:?} are in: {text}"
    );
}
