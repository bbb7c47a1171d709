//! A request and its response, to and from `wasi:http`.

use std::io::{self, Read};

use wasip2::http::types::{
    Fields, IncomingBody, IncomingRequest, Method, OutgoingBody, OutgoingResponse,
    ResponseOutparam, Scheme,
};
use wasip2::io::streams::{InputStream, OutputStream, StreamError};

use super::{Body, Request, Response, StatusCode, Web, failure, header};
use crate::Result;

const CHUNK_BYTES: usize = 16 << 10;

/// Takes a request through `handler`, and returns once the response has been written.
pub fn handle<B: Into<Body>>(
    request: IncomingRequest,
    destination: ResponseOutparam,
    handler: impl FnOnce(&Web, Request) -> Result<Response<B>>,
) {
    let result = read_request(request).and_then(|request| handler(&Web::new(), request));
    let response = match result {
        Ok(response) => response.map(Into::into),
        Err(error) => failure(&error),
    };
    write_response(response, destination);
}

fn read_request(request: IncomingRequest) -> Result<Request> {
    let scheme = match request.scheme() {
        Some(Scheme::Https) => "https",
        _ => "http",
    };
    let authority = request.authority().unwrap_or_default();
    let path = request.path_with_query().unwrap_or_default();
    let mut builder = ::http::Request::builder()
        .method(method_name(&request.method()))
        .uri(format!("{scheme}://{authority}{path}"))
        .header(header::HOST, authority);
    for (name, value) in request.headers().entries() {
        builder = builder.header(name, value);
    }
    let body = request.consume().expect("this is its first use");
    let upload = Upload {
        stream: body.stream().expect("this is its first use"),
        _body: body,
    };
    Ok(builder.body(Body::from_reader(upload))?)
}

fn method_name(method: &Method) -> &str {
    match method {
        Method::Get => "GET",
        Method::Head => "HEAD",
        Method::Post => "POST",
        Method::Put => "PUT",
        Method::Delete => "DELETE",
        Method::Connect => "CONNECT",
        Method::Options => "OPTIONS",
        Method::Trace => "TRACE",
        Method::Patch => "PATCH",
        Method::Other(name) => name,
    }
}

/// A resource's child comes before it, to be dropped first.
struct Upload {
    stream: InputStream,
    _body: IncomingBody,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.stream.blocking_read(buffer.len() as u64) {
                Ok(chunk) if chunk.is_empty() && !buffer.is_empty() => {}
                Ok(chunk) => return chunk.as_slice().read(buffer),
                Err(StreamError::Closed) => return Ok(0),
                Err(StreamError::LastOperationFailed(error)) => {
                    return Err(io::Error::other(error.to_debug_string()));
                }
            }
        }
    }
}

fn write_response(response: Response, destination: ResponseOutparam) {
    let (mut head, mut body) = response.into_parts();
    let has_no_body = matches!(
        head.status,
        StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
    );
    if let Some(length) = body.known_length().filter(|_| !has_no_body) {
        // The answer to a HEAD has a length of its own.
        let declared = head.headers.entry(header::CONTENT_LENGTH);
        declared.or_insert(length.into());
    }
    let fields = Fields::new();
    for (name, value) in &head.headers {
        // The host refuses the headers of the connection itself, which it writes.
        let _ = fields.append(name.as_str(), value.as_bytes());
    }
    let response = OutgoingResponse::new(fields);
    response
        .set_status_code(head.status.as_u16())
        .expect("a `StatusCode` is valid");
    let outgoing = response.body().expect("this is its first use");
    let stream = outgoing.write().expect("this is its first use");
    ResponseOutparam::set(destination, Ok(response));
    let copied = copy(&mut body, &stream);
    drop(stream);
    // A body that is dropped unfinished cuts the connection off.
    match copied {
        Ok(()) => drop(OutgoingBody::finish(outgoing, None)),
        Err(error) => eprintln!("the response's body broke off: {error}"),
    }
}

/// Fails only if `body` does. A client that has gone is no fault of the app.
fn copy(body: &mut Body, stream: &OutputStream) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        let length = body.read(&mut buffer)?;
        if length == 0 || write_all(stream, &buffer[..length]).is_err() {
            return Ok(());
        }
    }
}

fn write_all(stream: &OutputStream, mut bytes: &[u8]) -> Result<(), StreamError> {
    while !bytes.is_empty() {
        let room = stream.check_write()?.min(bytes.len() as u64);
        if room == 0 {
            stream.subscribe().block();
            continue;
        }
        let (now, later) = bytes.split_at(room as usize);
        stream.write(now)?;
        bytes = later;
    }
    Ok(())
}
