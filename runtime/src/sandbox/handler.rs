//! Calling an instance's `wasi:http/incoming-handler`.

use tokio::sync::oneshot;
use wasmtime::component::{Resource, TypedFunc};
use wasmtime_wasi_http::p2::bindings::http::types::{ErrorCode, Scheme};
use wasmtime_wasi_http::p2::body::{HostIncomingBody, HostOutgoingBody};
use wasmtime_wasi_http::p2::types::{
    HostIncomingRequest, HostOutgoingResponse, HostResponseOutparam,
};
use wasmtime_wasi_http::{WasiBody, WasiHttpView};

use super::{Instance, Scope};
use crate::{Error, ErrorKind, Limit, Result};

/// wasmtime also finds any other version 0.2 by this name.
const INTERFACE: &str = "wasi:http/incoming-handler@0.2.0";
/// Small, since a response stays buffered for as long as its client does not read it.
const WRITE_BYTES: usize = 64 << 10;
/// An instance with more open handles than this between requests is leaking them.
const MAX_IDLE_HANDLES: usize = 64;

type Parameters = (
    Resource<HostIncomingRequest>,
    Resource<HostResponseOutparam>,
);
pub(super) type HttpHandler = TypedFunc<Parameters, ()>;

/// Gets a handler's response as soon as it has a head.
pub type ResponseSender = oneshot::Sender<Result<http::Response<WasiBody>, ErrorCode>>;

fn not_delivered(error: wasmtime::Error) -> Error {
    ErrorKind::Internal.error(format!("the handler cannot take the request: {error:#}"))
}

impl Instance {
    /// Whether the component exports an HTTP handler. Fails if that has the wrong signature.
    pub fn has_http_handler(&mut self) -> Result<bool> {
        Ok(self.find_http_handler()?.is_some())
    }

    fn find_http_handler(&mut self) -> Result<Option<HttpHandler>> {
        if self.http_handler.is_some() {
            return Ok(self.http_handler);
        }
        let store = &mut self.store;
        let Some(parent) = self.instance.get_export_index(&mut *store, None, INTERFACE) else {
            return Ok(None);
        };
        let Some(index) = self
            .instance
            .get_export_index(&mut *store, Some(&parent), "handle")
        else {
            return Ok(None);
        };
        let handler = self
            .instance
            .get_typed_func(store, index)
            .map_err(|error| {
                ErrorKind::InvalidComponent.error(format!(
                    "its HTTP handler does not fit ({error:#}); build it against WASI 0.2"
                ))
            })?;
        self.http_handler = Some(handler);
        Ok(self.http_handler)
    }

    /// Lends the guest `scope` to handle a request, whose URI must be absolute. Returns when the
    /// guest does, which is after it has written the response's body. After an error, drop the
    /// instance.
    pub async fn handle_http(
        &mut self,
        scope: impl Scope,
        request: http::Request<WasiBody>,
        response: ResponseSender,
    ) -> Result<()> {
        let handler = self
            .find_http_handler()?
            .ok_or_else(|| ErrorKind::InvalidComponent.error("it has no HTTP handler"))?;
        let scheme = match request.uri().scheme_str() {
            Some("https") => Scheme::Https,
            _ => Scheme::Http,
        };
        let guest = self.store.data_mut();
        let mut http = guest.http();
        let request = http
            .new_incoming_request(scheme, request)
            .map_err(not_delivered)?;
        let response = http
            .new_response_outparam(response)
            .map_err(not_delivered)?;
        guest.outbound.write_bytes = WRITE_BYTES;
        guest.outbound.scope = Some(Box::new(scope));
        let result = self.call_function(handler, (request, response)).await;
        self.store.data_mut().outbound.scope = None;
        result
    }

    /// Whether the guest has begun a body and not finished it. Once the instance is dropped, that
    /// body's reader sees it end as if it were whole.
    pub fn has_unfinished_body(&mut self) -> bool {
        let mut handles = self.store.data_mut().table.iter_mut();
        handles.any(|handle| handle.is::<HostOutgoingBody>())
    }

    /// Whether the guest holds nothing of its last request, and has room for another.
    pub fn can_handle_more(&mut self) -> bool {
        let mut count = 0;
        for handle in self.store.data_mut().table.iter_mut() {
            let is_of_request = handle.is::<HostOutgoingBody>()
                || handle.is::<HostOutgoingResponse>()
                || handle.is::<HostResponseOutparam>()
                || handle.is::<HostIncomingRequest>()
                || handle.is::<HostIncomingBody>();
            if is_of_request {
                return false;
            }
            count += 1;
        }
        let used_bytes = self.store.data().limiter.used_bytes() as u64;
        count <= MAX_IDLE_HANDLES
            && used_bytes <= self.grants.limits.get(Limit::Memory) / 2
            && !self.has_open_requests()
    }
}
