//! Static files.

use std::fs;
use std::io::Read;
use std::os::unix::fs::symlink;
use std::path::Path;

use super::*;

const MANIFEST: &str = "name = 'site'\n[web]\nstatic = 'public'\nfallback = 'index.html'";

fn script() -> String {
    "console.log(1);\n".repeat(100)
}

/// An app's folder, with secrets beside and among its static files.
fn app_folder(dir: &Path) {
    for (path, content) in [
        ("torpor.toml", MANIFEST.into()),
        ("build/app.wasm", component("tests/guests/site")),
        ("secret.txt", "secret".into()),
        ("public/.env", "secret".into()),
        ("public/.git/config", "secret".into()),
        ("public/.well-known/security.txt", "contact".into()),
        ("public/index.html", "home".into()),
        ("public/app.js", script().into()),
        ("public/docs/index.html", "docs".into()),
        ("public/é 1.png", "0123456789".into()),
    ] {
        let path = dir.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    symlink("../index.html", dir.join("public/docs/home.html")).unwrap();
}

/// Serves that app from its pack, with its folder gone.
async fn serve_pack() -> (TestRuntime, Visitor) {
    let dir = tempfile::tempdir().unwrap();
    app_folder(dir.path());
    let pack = Bundle::read(dir.path()).unwrap().pack();
    drop(dir);
    serve(Bundle::unpack(&pack).unwrap()).await
}

#[tokio::test]
async fn files_come_from_the_pack_with_their_types_and_the_handler_gets_the_rest() {
    let (_runtime, visitor) = serve_pack().await;
    let html = "text/html; charset=utf-8";
    for (path, content_type, content) in [
        ("/", html, "home"),
        ("/docs/?a", html, "docs"),
        ("/docs", html, "docs"),
        ("/docs/home.html", html, "home"),
        ("/app.js", "text/javascript; charset=utf-8", &script()),
        ("/%C3%A9%201.png", "image/png", "0123456789"),
        (
            "/.well-known/security.txt",
            "text/plain; charset=utf-8",
            "contact",
        ),
        ("/served", "application/json", "1"),
    ] {
        let response = visitor.get(path).await;
        assert_eq!(header(&response, "content-type"), Some(content_type));
        assert_eq!(response.text().await.unwrap(), content);
    }
    let head = visitor.request("HEAD", "/").send().await.unwrap();
    assert_eq!(header(&head, "content-length"), Some("4"));
    let posted = visitor.request("POST", "/").send().await.unwrap();
    assert_eq!(posted.status(), 404);

    let browser = visitor.with("accept", "text/html,*/*;q=0.8");
    assert_eq!(browser.text("/orders/7").await, (200, "home".into()));
    assert_eq!(browser.json("/about").await["app"], "site");
    assert_eq!(visitor.status("/orders/7").await, 404);
}

#[tokio::test]
async fn file_is_revalidated_compressed_or_sent_in_part() {
    let (_runtime, visitor) = serve_pack().await;
    let mut etags = Vec::new();
    for (accepted, used) in [
        ("identity", None),
        ("gzip, br;q=0", Some("gzip")),
        ("gzip, br", Some("br")),
    ] {
        let client = visitor.with("accept-encoding", accepted);
        let response = client.get("/app.js").await;
        assert_eq!(header(&response, "content-encoding"), used);
        let etag = header(&response, "etag").unwrap().to_owned();
        let bytes = response.bytes().await.unwrap();
        let mut decoder: Box<dyn Read> = match used {
            Some("gzip") => Box::new(flate2::read::GzDecoder::new(&*bytes)),
            Some(_) => Box::new(brotli::Decompressor::new(&*bytes, 4096)),
            None => Box::new(&*bytes),
        };
        assert_eq!(std::io::read_to_string(&mut decoder).unwrap(), script());
        let cached = client.with("if-none-match", format!("\"other\", W/{etag}"));
        assert_eq!(cached.text("/app.js").await, (304, String::new()));
        assert!(!etags.contains(&etag));
        etags.push(etag);
    }
    for (range, status, content) in [
        ("2-4", 206, "234"),
        ("8-", 206, "89"),
        ("-3", 206, "789"),
        ("9-99", 206, "9"),
        ("10-", 416, ""),
        ("5-2", 416, ""),
        ("0-1,4-5", 200, "0123456789"),
    ] {
        let client = visitor.with("range", format!("bytes={range}"));
        assert_eq!(client.text("/é 1.png").await, (status, content.into()));
    }
}

#[tokio::test]
async fn no_path_leaves_the_folder_or_finds_a_hidden_file() {
    let (_runtime, visitor) = serve_pack().await;
    for path in [
        "/../secret.txt",
        "/%2e%2e/secret.txt",
        "/docs/..%2f..%2fsecret.txt",
        "/..%5csecret.txt",
        "/../torpor.toml",
        "/.env",
        "/%2eenv",
        "/.git/config",
        "/index.html%00",
        "/%ff",
        "//docs",
    ] {
        let mut request = Raw::begin(&visitor, &format!("GET {path}"), "").await;
        assert_eq!(request.status().await, 404, "{path}");
    }
}

#[tokio::test]
async fn no_link_folder_or_archive_brings_in_another_file() {
    let dir = tempfile::tempdir().unwrap();
    app_folder(dir.path());
    let link = dir.path().join("public/link");
    for target in ["../secret.txt", ".env", "..", "docs", "missing"] {
        symlink(target, &link).unwrap();
        let error = Bundle::read(dir.path()).unwrap_err();
        assert_error(
            &error,
            "invalid_manifest",
            &["public/link cannot be served"],
        );
        fs::remove_file(&link).unwrap();
    }
    symlink("..", dir.path().join("up")).unwrap();
    for folder in [".", "..", "up"] {
        let manifest = MANIFEST.replace("public", folder);
        fs::write(dir.path().join("torpor.toml"), manifest).unwrap();
        let error = Bundle::read(dir.path()).unwrap_err();
        assert_error(&error, "invalid_manifest", &["would be public"]);
    }

    let runtime = start("").await;
    for (path, part) in [("../a", "cannot have the path"), ("a", "no such file")] {
        let bundle = site(MANIFEST).static_files("public", [(path, "")]);
        let error = runtime.deploy(bundle).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &[part]);
    }
}

#[tokio::test]
async fn files_belong_to_their_version_and_need_no_handler() {
    let version = |page| probe(MANIFEST).static_files("public", [("index.html", page)]);
    let mut runtime = start_with(builder(), version("one")).await;
    runtime.deploy(version("two")).await.unwrap();
    runtime.restart().await.unwrap();
    let visitor = Visitor::of(&runtime, WebOptions::default()).await;
    assert_eq!(visitor.text("/").await, (200, "two".into()));
    assert_eq!(visitor.status("/other").await, 404);
    runtime.app("probe").roll_back(None).await.unwrap();
    assert_eq!(visitor.text("/").await, (200, "one".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn dev_serves_the_files_and_reloads_them() {
    let dir = tempfile::tempdir().unwrap();
    app_folder(dir.path());
    let mut dev = torpor(&["dev", "--listen", "127.0.0.1:0", "--slots", "4"]);
    let server = Server::spawn(dev.current_dir(dir.path()));
    let visitor = server.visitor();
    assert_eq!(visitor.text("/docs/").await.1, "docs");
    fs::write(dir.path().join("public/docs/index.html"), "edited").unwrap();
    eventually("the edit is served", async || {
        visitor.text("/docs/").await.1 == "edited"
    })
    .await;
}
