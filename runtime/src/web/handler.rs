//! Taking one request through an app's HTTP handler.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};
use sha2::{Digest, Sha256};
use tokio::sync::oneshot;
use wasmtime_wasi_http::WasiBody;

use super::body::{Fault, ResponseBody, unfinished};
use super::scope::{RequestScope, WebRequest};
use crate::base::shares::Permit;
use crate::manifest::Reuse;
use crate::sandbox::{Instance, ResponseSender, ReuseKey};
use crate::{ErrorKind, Result, User};

/// How long a request may wait for its turn at a slot.
pub const SLOT_TIMEOUT: Duration = Duration::from_secs(10);

/// A request that is ready for an instance.
pub struct Invocation {
    pub scope: Arc<WebRequest>,
    pub request: http::Request<WasiBody>,
    /// `None` if the instance is to serve no other request.
    pub reuse_key: Option<ReuseKey>,
    /// Held until the guest returns.
    pub slots: [Permit; 2],
}

/// What requests must have in common to share an instance, and so its global variables.
///
/// An app may sign its users in by itself. So visitors whom the host does not know are told apart
/// by their address and by the headers that carry credentials.
pub fn reuse_key(
    reuse: Reuse,
    user: Option<&User>,
    address: IpAddr,
    headers: &HeaderMap,
) -> Option<ReuseKey> {
    let mut key = Sha256::new();
    match (reuse, user) {
        (Reuse::Never, _) => return None,
        (Reuse::Always, _) => {}
        (Reuse::User, Some(user)) => key.update(format!("user {}", user.id)),
        (Reuse::User, None) => {
            key.update(format!("visitor {address}"));
            for name in [AUTHORIZATION, COOKIE] {
                for value in headers.get_all(name) {
                    key.update("\n");
                    key.update(value);
                }
            }
        }
    }
    Some(key.finalize().into())
}

impl Invocation {
    /// Returns the response as soon as it has a head. The guest goes on in a task of its own until
    /// it returns, even if the client hangs up.
    pub async fn respond(self) -> Result<http::Response<ResponseBody>> {
        let scope = self.scope.clone();
        let (sender, head) = oneshot::channel();
        let fault = Fault::default();
        let work = self.run(sender, fault.clone());
        let finished = scope.app.parts().cells.tasks.serve(work);
        let problem = match head.await {
            Ok(Ok(response)) if !response.status().is_informational() => {
                return Ok(response.map(|body| ResponseBody { body, fault }));
            }
            Ok(Ok(response)) => format!(
                "the handler answered with the status {}; for a WebSocket, hand the request over",
                response.status().as_u16()
            ),
            Ok(Err(code)) => format!("the handler answered with the error {code:?}"),
            Err(_) => {
                finished.await?;
                "the handler returned without a response".into()
            }
        };
        let error = ErrorKind::Trap.error(problem);
        scope.log(&error);
        Err(error)
    }

    async fn run(self, response: ResponseSender, fault: Fault) -> Result<()> {
        let Self {
            scope,
            request,
            reuse_key,
            slots: _slots,
        } = self;
        let pool = &scope.app.parts().handlers;
        let handler = &scope.handler;
        let code = &handler.component.code;
        let instance = pool
            .take(code, &handler.grants, &scope.source, reuse_key.as_ref())
            .await
            .inspect_err(|error| scope.log(error))?;
        let mut busy = Busy {
            instance: None,
            fault,
        };
        let instance = busy.instance.insert(instance);
        instance
            .handle_http(RequestScope(scope.clone()), request, response)
            .await
            .inspect_err(|error| scope.log(error))?;
        if let Some(key) = reuse_key
            && let Some(instance) = busy.instance.take_if(|instance| instance.can_handle_more())
        {
            pool.put_back(key, instance);
        }
        Ok(())
    }
}

/// An instance at work. However it is dropped, a response that it has not finished is marked first.
struct Busy {
    instance: Option<Box<Instance>>,
    fault: Fault,
}

impl Drop for Busy {
    fn drop(&mut self) {
        if let Some(instance) = &mut self.instance
            && instance.has_unfinished_body()
        {
            self.fault.get_or_init(unfinished);
        }
    }
}
