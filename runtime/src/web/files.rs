//! Serving static files. A path is only ever a key in the version's map, and never reaches a disk.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Redirect, Response};
use bytes::Bytes;
use http::header::{
    ACCEPT, ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_RANGE,
    CONTENT_TYPE, ETAG, IF_NONE_MATCH, IF_RANGE, RANGE, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, StatusCode};
use mime::Mime;

use crate::app::{Site, StaticFile};
use crate::{ErrorKind, Result};

/// Smaller files gain nothing, and larger ones would take seconds.
const COMPRESSED_SIZES: Range<usize> = 256..32 << 20;
const BROTLI_QUALITY: u32 = 6;
const BROTLI_WINDOW_BITS: u32 = 22;

#[derive(Clone, Copy)]
enum Encoding {
    Brotli,
    Gzip,
}

fn is_read(head: &Parts) -> bool {
    head.method == Method::GET || head.method == Method::HEAD
}

/// The response to a request that names a file or a folder with an index, and otherwise `None`.
pub async fn serve(site: &Arc<Site>, head: &Parts) -> Result<Option<Response>> {
    if !is_read(head) || site.files.count() == 0 {
        return Ok(None);
    }
    let encoded = head.uri.path();
    let Ok(decoded) = percent_encoding::percent_decode_str(encoded).decode_utf8() else {
        return Ok(None);
    };
    let mut path = decoded.strip_prefix('/').unwrap_or(&decoded).to_owned();
    if decoded.ends_with('/') {
        path.push_str("index.html");
    }
    if let Some(file) = site.files.get(&path) {
        return respond(site, &path, file, &head.headers).await.map(Some);
    }
    if site.files.get(&format!("{path}/index.html")).is_none() {
        return Ok(None);
    }
    // The index's relative links need the slash.
    let location = match head.uri.query() {
        Some(query) => format!("{encoded}/?{query}"),
        None => format!("{encoded}/"),
    };
    Ok(Some(Redirect::temporary(&location).into_response()))
}

/// Whether this is a browser that opens a page, which gets the fallback page if nothing else.
pub fn wants_page(head: &Parts) -> bool {
    is_read(head) && list(&head.headers, ACCEPT).any(|item| item.starts_with("text/html"))
}

pub async fn fallback(site: &Arc<Site>, headers: &HeaderMap) -> Result<Option<Response>> {
    let Some(path) = &site.fallback else {
        return Ok(None);
    };
    let file = site.files.get(path).ok_or_else(no_such_file)?;
    respond(site, path, file, headers).await.map(Some)
}

pub fn no_such_file() -> crate::Error {
    ErrorKind::NotFound.error("there is nothing at this path")
}

async fn respond(
    site: &Arc<Site>,
    path: &str,
    file: &StaticFile,
    request: &HeaderMap,
) -> Result<Response> {
    let media_type = mime_guess::from_path(path).first_or_octet_stream();
    let may_compress = is_compressible(&media_type)
        && COMPRESSED_SIZES.contains(&file.content.len())
        && !request.contains_key(RANGE);
    let encoding = Encoding::accepted_by(request).filter(|_| may_compress);
    let etag = match encoding {
        Some(encoding) => format!("\"{}-{}\"", file.digest, encoding.name()),
        None => format!("\"{}\"", file.digest),
    };
    let mut response = http::Response::builder()
        .header(ETAG, &etag)
        .header(CACHE_CONTROL, "no-cache")
        .header(VARY, "accept-encoding");
    let mut cached = list(request, IF_NONE_MATCH);
    if cached.any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag) {
        return finish(response.status(StatusCode::NOT_MODIFIED), Bytes::new());
    }
    response = response
        .header(CONTENT_TYPE, content_type(&media_type))
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(ACCEPT_RANGES, "bytes");
    if let Some(encoding) = encoding {
        let content = compressed(site, path, file, encoding).await?;
        return finish(response.header(CONTENT_ENCODING, encoding.name()), content);
    }
    let size = file.content.len();
    let is_same_file = request.get(IF_RANGE).is_none_or(|tag| *tag == etag);
    match requested_range(request, size).filter(|_| is_same_file) {
        None => finish(response, file.content.clone()),
        Some(range) if range.is_empty() => {
            let response = response
                .status(StatusCode::RANGE_NOT_SATISFIABLE)
                .header(CONTENT_RANGE, format!("bytes */{size}"));
            finish(response, Bytes::new())
        }
        Some(range) => {
            let sent = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            let response = response
                .status(StatusCode::PARTIAL_CONTENT)
                .header(CONTENT_RANGE, sent);
            finish(response, file.content.slice(range))
        }
    }
}

fn finish(response: http::response::Builder, content: Bytes) -> Result<Response> {
    let response = response.body(Body::from(content));
    response.map_err(|error| ErrorKind::Internal.error(error.to_string()))
}

/// The items of a header that is a list with commas.
fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> + Send {
    let lines = headers.get_all(name).into_iter();
    lines
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','))
        .map(str::trim)
}

/// The part of a file of `size` bytes that the request asks for. `None` for all of it, which is
/// also a right answer to several ranges.
fn requested_range(request: &HeaderMap, size: usize) -> Option<Range<usize>> {
    let range = request.get(RANGE)?.to_str().ok()?.strip_prefix("bytes=")?;
    match range.split_once('-')? {
        ("", length) => Some(size.saturating_sub(length.parse().ok()?)..size),
        (first, "") => Some(first.parse().ok()?..size),
        (first, last) => {
            let end = last.parse::<usize>().ok()?.saturating_add(1);
            Some(first.parse().ok()?..end.min(size))
        }
    }
}

fn content_type(media_type: &Mime) -> String {
    if media_type.type_() == mime::TEXT {
        format!("{media_type}; charset=utf-8")
    } else {
        media_type.to_string()
    }
}

fn is_compressible(media_type: &Mime) -> bool {
    let format = media_type.suffix().unwrap_or(media_type.subtype());
    media_type.type_() == mime::TEXT
        || matches!(format.as_str(), "javascript" | "json" | "xml" | "wasm")
}

/// Compresses a file once for each version and node, even if the client that asked hangs up.
async fn compressed(
    site: &Arc<Site>,
    path: &str,
    file: &StaticFile,
    encoding: Encoding,
) -> Result<Bytes> {
    if let Some(content) = encoding.cache_of(file).get() {
        return Ok(content.clone());
    }
    let site = site.clone();
    let path = path.to_owned();
    let fill = async move {
        let file = site.files.get(&path).ok_or_else(no_such_file)?;
        let content = file.content.clone();
        let compress = || async move {
            let compressed = tokio::task::spawn_blocking(move || encoding.encode(&content)).await?;
            compressed.map_err(|error| ErrorKind::Internal.error(error.to_string()))
        };
        let cached = encoding.cache_of(file).get_or_try_init(compress).await;
        cached.cloned()
    };
    tokio::spawn(fill).await?
}

impl Encoding {
    fn name(self) -> &'static str {
        match self {
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }

    fn accepted_by(request: &HeaderMap) -> Option<Self> {
        let accepts = |encoding: &Self| {
            list(request, ACCEPT_ENCODING).any(|item| {
                let (name, weight) = item.split_once(';').unwrap_or((item, ""));
                let is_refused = weight.trim().trim_start_matches("q=").parse() == Ok(0.0_f32);
                name.trim().eq_ignore_ascii_case(encoding.name()) && !is_refused
            })
        };
        [Self::Brotli, Self::Gzip].into_iter().find(accepts)
    }

    fn cache_of(self, file: &StaticFile) -> &tokio::sync::OnceCell<Bytes> {
        match self {
            Self::Brotli => &file.brotli,
            Self::Gzip => &file.gzip,
        }
    }

    /// Blocks.
    fn encode(self, content: &[u8]) -> io::Result<Bytes> {
        match self {
            Self::Brotli => {
                let mut encoder = brotli::CompressorWriter::new(
                    Vec::new(),
                    0,
                    BROTLI_QUALITY,
                    BROTLI_WINDOW_BITS,
                );
                encoder.write_all(content)?;
                Ok(encoder.into_inner().into())
            }
            Self::Gzip => {
                let level = flate2::Compression::default();
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), level);
                encoder.write_all(content)?;
                Ok(encoder.finish()?.into())
            }
        }
    }
}
