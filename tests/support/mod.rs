//! What the tests share: built guests, a runtime, a server and a mock.

mod database;
pub mod embeddings;
mod mock;
pub mod model;
pub mod oauth;
mod server;
pub mod token_client;
pub mod web;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex};
pub use std::time::Duration;

use futures_util::FutureExt;
pub use serde_json::{Value, json};
pub use torpor_runtime::testing::TestRuntime;
pub use torpor_runtime::{
    Actor, Builder, Bundle, Error, ErrorKind, FactFilter, Paging, SendOptions,
};

pub use self::database::Database;
pub use self::mock::{Mock, Reply};
pub use self::server::{Client, Server, TOKEN, outcome, torpor};

pub const SECOND: Duration = Duration::from_secs(1);
pub const HOUR: Duration = Duration::from_secs(3600);

pub const MASTER_KEY: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

/// If `TORPOR_TEST_STORE` names a database for the tests to run on, returns the URL of a schema
/// there that only `owner` uses.
fn shared_store(owner: impl std::hash::Hash) -> Option<String> {
    static SCHEMAS: LazyLock<std::hash::RandomState> = LazyLock::new(Default::default);
    let schema = std::hash::BuildHasher::hash_one(&*SCHEMAS, owner);
    std::env::var("TORPOR_TEST_STORE")
        .ok()
        .map(|url| format!("{url}?schema=test_{schema}"))
}

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The cache of compiled code. All tests share it, so that each component is compiled once.
pub fn code_cache() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("code-cache")
}

/// Builds an app of this repository, once for each process, and returns its folder.
pub fn built(dir: &str) -> PathBuf {
    static BUILT: LazyLock<Mutex<HashMap<String, PathBuf>>> = LazyLock::new(Mutex::default);
    let mut built = BUILT.lock().unwrap();
    let build = || {
        let app = root().join(dir);
        torpor_runtime::build::app(&app).unwrap();
        app
    };
    built.entry(dir.into()).or_insert_with(build).clone()
}

pub fn component(dir: &str) -> Vec<u8> {
    std::fs::read(built(dir).join("build/app.wasm")).unwrap()
}

/// The test guest, as the app `probe`.
pub fn probe(manifest: &str) -> Bundle {
    Bundle::new("probe", manifest).component("build/app.wasm", component("tests/guests/probe"))
}

/// The test guest with some of its bytes changed, which is how a test gets another build of it.
pub fn patched_probe(manifest: &str, old: &[u8], new: &[u8]) -> Bundle {
    Bundle::new("probe", manifest).component("build/app.wasm", patched(old, new))
}

/// The test guest's component, with each occurrence of `old` replaced by `new`.
pub fn patched(old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut bytes = component("tests/guests/probe");
    let offsets: Vec<_> = (0..bytes.len())
        .filter(|at| bytes[*at..].starts_with(old))
        .collect();
    assert!(
        !offsets.is_empty(),
        "the component lacks {:?}",
        String::from_utf8_lossy(old)
    );
    for at in offsets {
        bytes[at..at + old.len()].copy_from_slice(new);
    }
    bytes
}

/// The command for a script in `tests/peers`. Those scripts use third-party clients.
pub fn peer(script: &str) -> std::process::Command {
    let mut command = std::process::Command::new(peers().join("bin/python"));
    command
        .arg("-B")
        .arg(root().join("tests/peers").join(script));
    command
}

/// Runs a script in `tests/peers` to its end, and reads what it prints as JSON.
pub async fn peer_output(script: &str, arguments: &[&str]) -> Value {
    let mut command = peer(script);
    command
        .args(arguments)
        .stderr(std::process::Stdio::inherit());
    let output = tokio::task::spawn_blocking(move || command.output())
        .await
        .unwrap()
        .unwrap();
    assert!(output.status.success(), "{script} failed");
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Installs the third-party clients, once for each process, and returns their folder.
pub fn peers() -> PathBuf {
    static INSTALLED: LazyLock<bool> = LazyLock::new(|| {
        std::process::Command::new(root().join("scripts/peers"))
            .status()
            .unwrap()
            .success()
    });
    assert!(*INSTALLED, "scripts/peers failed");
    root().join("target/peers")
}

/// The test guest as a folder, for the binary.
pub fn probe_dir(parent: &Path, manifest: &str) -> String {
    let dir = parent.join("probe");
    std::fs::create_dir_all(dir.join("build")).unwrap();
    std::fs::write(dir.join("torpor.toml"), manifest).unwrap();
    std::fs::write(dir.join("build/app.wasm"), component("tests/guests/probe")).unwrap();
    dir.to_str().unwrap().into()
}

pub fn builder() -> Builder {
    // As in a server, a run keeps its instance through a short wait.
    let builder = TestRuntime::builder()
        .replay_at_every_wait(false)
        .code_cache(code_cache());
    match shared_store(fastrand::u64(..)) {
        // The lease is long enough not to lapse on a busy machine.
        Some(url) => builder
            .postgres(url)
            .master_key(MASTER_KEY)
            .lease(600 * SECOND),
        None => builder,
    }
}

/// Starts a runtime that serves the test guest with this manifest.
pub async fn start(manifest: &str) -> TestRuntime {
    start_with(builder(), probe(manifest)).await
}

pub async fn start_with(builder: Builder, bundle: Bundle) -> TestRuntime {
    let runtime = TestRuntime::start_with(builder).await.unwrap();
    runtime.deploy(bundle).await.unwrap();
    runtime
}

pub trait ProbeApp {
    /// An actor of the app `probe`.
    fn probe(&self, class: &str, name: &str) -> Actor;
}

impl ProbeApp for TestRuntime {
    fn probe(&self, class: &str, name: &str) -> Actor {
        self.actor("probe", class, name)
    }
}

/// Shorthands for an actor that panic on an unexpected result.
pub trait Calls {
    /// Makes a call that must succeed.
    async fn ok(&self, method: &str, arguments: Value) -> Value;
    /// Makes a call that must fail.
    async fn err(&self, method: &str, arguments: Value) -> Error;
    /// The actor's durable fields, read without waking it.
    async fn fields(&self) -> Value;
    /// The kinds of the facts that guest code has appended.
    async fn kinds(&self) -> Vec<String>;
}

impl Calls for Actor {
    async fn ok(&self, method: &str, arguments: Value) -> Value {
        self.call(method, arguments)
            .await
            .unwrap_or_else(|error| panic!("{method} failed with {error}"))
    }

    async fn err(&self, method: &str, arguments: Value) -> Error {
        self.call::<Value>(method, arguments)
            .await
            .expect_err(method)
    }

    async fn kinds(&self) -> Vec<String> {
        let facts = self
            .facts(&FactFilter::default(), &Paging::default().limit(1000))
            .await
            .unwrap()
            .items;
        facts
            .into_iter()
            .map(|fact| fact.kind)
            .filter(|kind| !kind.starts_with("torpor."))
            .collect()
    }

    async fn fields(&self) -> Value {
        let fields = self.info().await.unwrap().fields;
        fields.map_or(Value::Null, |fields| {
            serde_json::from_str(fields.get()).unwrap()
        })
    }
}

/// Makes a call in the background.
pub fn spawn_call(
    actor: Actor,
    method: &'static str,
    arguments: Value,
) -> tokio::task::JoinHandle<Result<Value, Error>> {
    tokio::spawn(async move { actor.call(method, arguments).await })
}

/// Asserts that `error` has this code, and that its message contains each of `parts`.
#[track_caller]
pub fn assert_error(error: &Error, code: &str, parts: &[&str]) {
    assert_eq!(error.code(), code, "not {code} with {parts:?}: {error}");
    assert!(
        parts.iter().all(|part| error.message().contains(part)),
        "not {code} with {parts:?}: {error}"
    );
}

/// Waits for something that another process or thread is about to do.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = std::time::Instant::now() + Duration::from_secs(300);
    while !holds().await {
        assert!(
            std::time::Instant::now() < deadline,
            "never happened: {what}"
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// How many lines of the probe app's log hold `text`.
pub fn logged(runtime: &TestRuntime, text: &str) -> usize {
    let app = runtime.app("probe");
    let lines = app.logs(0).now_or_never().unwrap().unwrap();
    lines.iter().filter(|line| line.text.contains(text)).count()
}
