//! Decoding HTTP responses: character encodings and compression.

use async_compression::tokio::bufread::{BrotliEncoder, GzipEncoder, ZlibEncoder};
use tokio::io::AsyncReadExt;

use super::*;
use crate::agents::{call, start_for};

async fn compress(coding: &str, plain: &[u8]) -> Vec<u8> {
    let mut compressed = Vec::new();
    match coding {
        "gzip" => GzipEncoder::new(plain).read_to_end(&mut compressed).await,
        "deflate" => ZlibEncoder::new(plain).read_to_end(&mut compressed).await,
        _ => BrotliEncoder::new(plain).read_to_end(&mut compressed).await,
    }
    .unwrap();
    compressed
}

fn utf_16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// Answers `/N` with the Nth content type, content encoding and body, and redirects any other path
/// to `/0`.
async fn serve(pages: Vec<(&'static str, &'static str, Vec<u8>)>) -> Mock {
    Mock::start(move |request| {
        let Ok(number) = request.uri().path()[1..].parse::<usize>() else {
            return Reply::Redirect("/0?moved".into());
        };
        let (content_type, coding, body) = &pages[number];
        let mut response = http::Response::builder().header("content-type", *content_type);
        if !coding.is_empty() {
            response = response.header("content-encoding", *coding);
        }
        Reply::Bytes(response.body(body.clone()).unwrap())
    })
    .await
}

fn manifest(site: &Mock) -> String {
    format!(
        "[actors.habits]\negress = ['{}']\nlimits = {{ http_body_size = '64KiB' }}",
        site.url
    )
}

fn page(site: &Mock, number: usize) -> Value {
    json!({"url": format!("{}/{number}", site.url)})
}

#[tokio::test]
async fn text_is_read_in_the_encoding_that_the_response_declares_and_its_bytes_stay() {
    let cases = [
        (
            "text/plain; charset=ISO-8859-1",
            b"caf\xe9".to_vec(),
            "café",
        ),
        (
            "Text/Plain;Charset=\"Shift_JIS\";",
            b"\x93\xfa\x96\x7b".to_vec(),
            "日本",
        ),
        ("text/plain; charset=utf-16", utf_16("café"), "café"),
        ("text/csv", utf_16("\u{feff}café"), "café"),
        (
            "text/html",
            b"<meta charset=latin1>caf\xe9".to_vec(),
            "<meta charset=latin1>café",
        ),
        (
            "application/rss+xml",
            b"<?xml encoding='latin1'?>\xe9".to_vec(),
            "<?xml encoding='latin1'?>é",
        ),
        (
            "text/plain",
            "<meta charset=latin1>café".into(),
            "<meta charset=latin1>café",
        ),
        ("nonsense", b"caf\xc3\xa9\xff".to_vec(), "café\u{fffd}"),
        (
            "application/json; charset=ISO-8859-1",
            b"\"caf\xe9\"".to_vec(),
            "\"café\"",
        ),
    ];
    let site = serve(
        cases
            .iter()
            .map(|(content_type, body, _)| (*content_type, "", body.clone()))
            .collect(),
    )
    .await;
    let runtime = start(&manifest(&site)).await;
    for (number, (content_type, body, text)) in cases.iter().enumerate() {
        let read = runtime
            .probe("habits", "a")
            .ok("read", page(&site, number))
            .await;
        assert_eq!(read["text"], json!(text), "{content_type}");
        assert_eq!(read["bytes"], json!(body), "{content_type}");
        assert_eq!(
            read["json"],
            serde_json::from_str::<Value>(text).unwrap_or_default(),
            "{content_type}"
        );
    }
}

#[tokio::test]
async fn compressed_response_is_decompressed_and_gives_its_final_url() {
    let plain = "café".as_bytes();
    let gzip = compress("gzip", plain).await;
    let cases = [
        ("gzip", gzip.clone(), "café"),
        ("deflate", compress("deflate", plain).await, "café"),
        ("br", compress("br", plain).await, "café"),
        ("GZIP, br", compress("br", &gzip).await, "café"),
        ("gzip", gzip.repeat(2), "cafécafé"),
        ("gzip", Vec::new(), ""),
    ];
    let site = serve(
        cases
            .iter()
            .map(|(coding, body, _)| ("text/plain", *coding, body.clone()))
            .collect(),
    )
    .await;
    let runtime = start(&manifest(&site)).await;
    let habits = runtime.probe("habits", "a");
    for (number, (coding, _, text)) in cases.iter().enumerate() {
        let read = habits.ok("read", page(&site, number)).await;
        assert_eq!(read["text"], json!(text), "{coding}");
        assert_eq!(read["coding"], Value::Null, "{coding}");
    }
    let head = habits
        .ok(
            "read",
            json!({"url": format!("{}/old", site.url), "method": "HEAD"}),
        )
        .await;
    assert_eq!(head["url"], json!(format!("{}/0?moved", site.url)));
    assert_eq!(head["coding"], "gzip");
}

#[tokio::test]
async fn response_that_cannot_be_decompressed_within_the_limit_is_an_error() {
    let large = compress("gzip", &vec![0; 1 << 20]).await;
    let short = compress("gzip", b"some text").await;
    let cases = [
        ("gzip", large, "limit_exceeded", "http_body_size"),
        (
            "gzip",
            compress("gzip", b"").await.repeat(5000),
            "limit_exceeded",
            "http_body_size",
        ),
        (
            "gzip",
            b"this is plain text".to_vec(),
            "http_failed",
            "not compressed as",
        ),
        (
            "gzip",
            short[..short.len() - 9].to_vec(),
            "http_failed",
            "not compressed as",
        ),
        (
            "compress",
            b"anything".to_vec(),
            "http_failed",
            "Accept-Encoding",
        ),
        (
            "gzip, gzip, gzip",
            short,
            "http_failed",
            "more than 2 times",
        ),
    ];
    let site = serve(
        cases
            .iter()
            .map(|(coding, body, ..)| ("text/plain", *coding, body.clone()))
            .collect(),
    )
    .await;
    let runtime = start(&manifest(&site)).await;
    for (number, (_, _, code, detail)) in cases.iter().enumerate() {
        let error = runtime
            .probe("habits", "a")
            .err("read", page(&site, number))
            .await;
        assert_error(&error, code, &[detail]);
    }
}

#[tokio::test]
async fn secret_is_scrubbed_from_a_response_that_is_compressed_or_in_another_encoding() {
    let sound = b"\xff\xfe\x00\x01\x02".to_vec();
    let site = serve(vec![
        (
            "text/plain",
            "gzip",
            compress("gzip", "é sk-clé-12345".as_bytes()).await,
        ),
        (
            "text/plain; charset=latin1",
            "",
            b"\xe9 sk-cl\xe9-12345".to_vec(),
        ),
        (
            "text/plain; charset=utf-16le",
            "br",
            compress("br", &utf_16("é sk-clé-12345")).await,
        ),
        ("application/json", "", utf_16("\u{feff}é sk-clé-12345")),
        ("audio/pcm", "", sound.clone()),
        (
            "text/plain; charset=utf-16le",
            "",
            "sk-clé-12345 is not in UTF-16 ".as_bytes().to_vec(),
        ),
    ])
    .await;
    let runtime = start(&format!(
        "{}\nsecrets = ['key']\n[secrets.key]\nhosts = ['{}']",
        manifest(&site),
        site.url
    ))
    .await;
    runtime
        .app("probe")
        .set_secret("key", "sk-clé-12345", &[])
        .await
        .unwrap();
    let habits = runtime.probe("habits", "a");
    for number in 0..4 {
        assert_eq!(
            habits.ok("read", page(&site, number)).await["text"],
            "é __torpor_secret_key__",
            "page {number}"
        );
    }
    assert_eq!(
        habits.ok("read", page(&site, 4)).await["bytes"],
        json!(sound)
    );
    let mislabelled = habits.ok("read", page(&site, 5)).await;
    let encoded_again = utf_16(mislabelled["text"].as_str().unwrap());
    assert!(
        encoded_again.starts_with(b"__torpor_secret_key__"),
        "{}",
        String::from_utf8_lossy(&encoded_again)
    );
}

#[tokio::test]
async fn http_tool_gives_the_model_the_text_of_a_compressed_response_in_latin_1() {
    let site = serve(vec![(
        "text/plain; charset=ISO-8859-1",
        "gzip",
        compress("gzip", b"caf\xe9").await,
    )])
    .await;
    let provider = model::start(model::follow_prompt).await;
    let runtime = start_for(
        &provider,
        "",
        &format!("tools = ['menu']\n[tools.menu]\nurl = '{}/0'", site.url),
    )
    .await;
    assert_eq!(call(&runtime, json!([["menu", {}]])).await, ["café"]);
}
