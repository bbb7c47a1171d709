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

/// The host's own account of a failure, which has the remedy; else what `wasi:http` said.
fn failed(cause: impl Debug) -> Error {
    context::take_http_failure().map_or_else(
        || Error::new("http_failed", format_args!("{cause:?}")),
        Error::host,
    )
}

fn refused(what: impl std::fmt::Display) -> Error {
    Error::new(
        "invalid_request",
        format_args!("{what} is not allowed in an HTTP request"),
    )
    .permanent()
}

fn wait(ready: Pollable, timeout: Option<Duration>) -> Result<()> {
    let Some(timeout) = timeout else {
        ready.block();
        return Ok(());
    };
    let timer =
        monotonic_clock::subscribe_duration(u64::try_from(timeout.as_nanos()).unwrap_or(u64::MAX));
    if poll::poll(&[&ready, &timer]).contains(&0) {
        return Ok(());
    }
    Err(Error::new(
        "timeout",
        format_args!("the server was silent for the request's time-out of {timeout:?}"),
    ))
}

pub fn exchange(
    method: &str,
    url: &Url,
    headers: &[(String, String)],
    body: &[u8],
    timeout: Option<Duration>,
) -> Result<Response> {
    let fields = Fields::new();
    for (name, value) in headers.iter().filter(|(name, _)| name != "content-length") {
        fields
            .append(name, value.as_bytes())
            .map_err(|_| refused(format_args!("the header {name:?}, or its value,")))?;
    }
    let has_body = !body.is_empty() || matches!(method, "POST" | "PUT" | "PATCH");
    if has_body {
        fields
            .append("content-length", body.len().to_string().as_bytes())
            .map_err(failed)?;
    }
    let request = OutgoingRequest::new(fields);
    let (scheme, authority) = url.origin();
    request
        .set_method(&Method::Other(method.into()))
        .map_err(|()| refused(format_args!("the method {method:?}")))?;
    request
        .set_scheme(Some(&if scheme == "http" {
            Scheme::Http
        } else {
            Scheme::Https
        }))
        .map_err(failed)?;
    request
        .set_authority(Some(&authority))
        .map_err(|()| refused(format_args!("the host {authority:?}")))?;
    request
        .set_path_with_query(Some(&url.path_and_query()))
        .map_err(|()| refused("that path"))?;
    let outgoing = has_body
        .then(|| request.body())
        .transpose()
        .map_err(failed)?;
    let pending = outgoing_handler::handle(request, None).map_err(failed)?;
    if let Some(outgoing) = outgoing {
        write(outgoing, body, timeout)?;
    }
    wait(pending.subscribe(), timeout)?;
    match pending.get() {
        Some(Ok(Ok(response))) => read(
            &response,
            format!("{scheme}://{authority}{}", url.path_and_query()),
            timeout,
        ),
        Some(Ok(Err(code))) => Err(failed(code)),
        _ => Err(failed("no response")),
    }
}

/// If the stream closes early, the response says why.
fn write(outgoing: OutgoingBody, mut body: &[u8], timeout: Option<Duration>) -> Result<()> {
    let stream = outgoing.write().map_err(failed)?;
    while !body.is_empty() {
        wait(stream.subscribe(), timeout)?;
        let Ok(room) = stream.check_write() else {
            return Ok(());
        };
        let (chunk, rest) =
            body.split_at(body.len().min(usize::try_from(room).unwrap_or(usize::MAX)));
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
        match stream.read(1 << 20) {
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
