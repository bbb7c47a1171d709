//! One request and its response, over `wasi:http`.

use std::fmt::Debug;
use std::time::Duration;

use wasip2::clocks::monotonic_clock;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    Fields, IncomingResponse, Method, OutgoingBody, OutgoingRequest, Scheme,
};
use wasip2::io::poll::{self, Pollable};
use wasip2::io::streams::StreamError;

use super::{Response, Url};
use crate::bindings::context;
use crate::{Error, Result};

const READ_CHUNK_BYTES: u64 = 1 << 20;

/// The host's own explanation of a failure, which includes the remedy, or else the cause that
/// `wasi:http` gave.
fn failed(cause: impl Debug) -> Error {
    match context::take_http_failure() {
        Some(failure) => Error::from_failure(failure),
        None => Error::new("http_failed", format_args!("{cause:?}")),
    }
}

fn refused(what: impl std::fmt::Display) -> Error {
    let message = format!("{what} is not allowed in an HTTP request");
    Error::new("invalid_request", message).permanent()
}

fn wait(ready: Pollable, timeout: Option<Duration>) -> Result<()> {
    let Some(timeout) = timeout else {
        ready.block();
        return Ok(());
    };
    let timeout_ns = u64::try_from(timeout.as_nanos()).unwrap_or(u64::MAX);
    let timer = monotonic_clock::subscribe_duration(timeout_ns);
    if poll::poll(&[&ready, &timer]).contains(&0) {
        return Ok(());
    }
    Err(Error::new(
        "timeout",
        format_args!("the server was silent for the request's time-out of {timeout:?}"),
    ))
}

/// Sends one request and reads its response, without following redirects.
pub fn exchange(
    method: &str,
    url: &Url,
    headers: &[(String, String)],
    body: &[u8],
    timeout: Option<Duration>,
) -> Result<Response> {
    let has_body = !body.is_empty() || matches!(method, "POST" | "PUT" | "PATCH");
    let fields = header_fields(headers, has_body.then_some(body.len()))?;
    let request = build_request(method, url, fields)?;
    let outgoing = if has_body {
        Some(request.body().map_err(failed)?)
    } else {
        None
    };
    let pending = outgoing_handler::handle(request, None).map_err(failed)?;
    if let Some(outgoing) = outgoing {
        write(outgoing, body, timeout)?;
    }
    wait(pending.subscribe(), timeout)?;
    let Some(Ok(outcome)) = pending.get() else {
        return Err(failed("no response"));
    };
    let response = outcome.map_err(failed)?;
    let (scheme, authority) = url.origin();
    let url = format!("{scheme}://{authority}{}", url.path_and_query());
    read(&response, url, timeout)
}

/// The caller's headers, with the true `content-length` in place of any that they have.
fn header_fields(headers: &[(String, String)], content_length: Option<usize>) -> Result<Fields> {
    let fields = Fields::new();
    for (name, value) in headers.iter().filter(|(name, _)| name != "content-length") {
        fields
            .append(name, value.as_bytes())
            .map_err(|_| refused(format_args!("the header {name:?}, or its value,")))?;
    }
    if let Some(length) = content_length {
        fields
            .append("content-length", length.to_string().as_bytes())
            .map_err(failed)?;
    }
    Ok(fields)
}

fn build_request(method: &str, url: &Url, fields: Fields) -> Result<OutgoingRequest> {
    let (scheme, authority) = url.origin();
    let scheme = match scheme.as_str() {
        "http" => Scheme::Http,
        _ => Scheme::Https,
    };
    let request = OutgoingRequest::new(fields);
    request
        .set_method(&Method::Other(method.into()))
        .map_err(|()| refused(format_args!("the method {method:?}")))?;
    request.set_scheme(Some(&scheme)).map_err(failed)?;
    request
        .set_authority(Some(&authority))
        .map_err(|()| refused(format_args!("the host {authority:?}")))?;
    request
        .set_path_with_query(Some(&url.path_and_query()))
        .map_err(|()| refused("that path"))?;
    Ok(request)
}

/// Writes the request's body. A stream that closes early is no error here, because the response
/// says why it closed.
fn write(outgoing: OutgoingBody, mut body: &[u8], timeout: Option<Duration>) -> Result<()> {
    let stream = outgoing.write().map_err(failed)?;
    while !body.is_empty() {
        wait(stream.subscribe(), timeout)?;
        let Ok(room) = stream.check_write() else {
            return Ok(());
        };
        let room = usize::try_from(room).unwrap_or(usize::MAX);
        let (chunk, rest) = body.split_at(body.len().min(room));
        if stream.write(chunk).is_err() {
            return Ok(());
        }
        body = rest;
    }
    drop(stream);
    OutgoingBody::finish(outgoing, None).map_err(failed)
}

fn read(response: &IncomingResponse, url: String, timeout: Option<Duration>) -> Result<Response> {
    let text =
        |(name, value): (String, Vec<u8>)| (name, String::from_utf8_lossy(&value).into_owned());
    let headers = response.headers().entries().into_iter().map(text).collect();
    let incoming = response.consume().map_err(failed)?;
    let stream = incoming.stream().map_err(failed)?;
    let mut body = Vec::new();
    loop {
        match stream.read(READ_CHUNK_BYTES) {
            Ok(chunk) if chunk.is_empty() => wait(stream.subscribe(), timeout)?,
            Ok(chunk) => body.extend(chunk),
            Err(StreamError::Closed) => {
                return Ok(Response {
                    url,
                    status: response.status(),
                    headers,
                    body,
                });
            }
            Err(StreamError::LastOperationFailed(error)) => {
                return Err(failed(error.to_debug_string()));
            }
        }
    }
}
