//! A plain `wasi:http` component that knows nothing of Torpor. Some paths misuse the interface.

#![cfg(target_arch = "wasm32")]

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};

struct Stock;

wasip2::http::proxy::export!(Stock);

impl Guest for Stock {
    fn handle(request: IncomingRequest, destination: ResponseOutparam) {
        let path = request.path_with_query().unwrap();
        let response = OutgoingResponse::new(Fields::new());
        match &*path {
            "/silent" => return std::mem::forget(destination),
            "/error" => return ResponseOutparam::set(destination, Err(ErrorCode::DnsTimeout)),
            "/switch" => response.set_status_code(101).unwrap(),
            _ => {}
        }
        let body = response.body().unwrap();
        ResponseOutparam::set(destination, Ok(response));
        let stream = body.write().unwrap();
        let text = format!("stock {path}");
        let _ = stream.blocking_write_and_flush(text.as_bytes());
        drop(stream);
        match &*path {
            "/unfinished" => std::mem::forget(body),
            _ => OutgoingBody::finish(body, None).unwrap(),
        }
    }
}
