//! Tools of MCP servers, over streamable HTTP and through the egress check.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use rmcp::model::{CallToolRequestParams, ClientJsonRpcMessage, ProtocolVersion};
use rmcp::service::{ClientLifecycleMode, ClientServiceExt, RoleClient, RunningService};
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpClientTransport, StreamableHttpClientTransportConfig,
    StreamableHttpError, StreamableHttpPostResponse,
};
use serde_json::{Value, json};
use sse_stream::{Sse, SseStream};

use super::catalog::Remote;
use crate::base::error::with_causes;
use crate::base::numbers;
use crate::manifest::{Tool, ToolInfo, ToolKind};
use crate::sandbox::egress::{Egress, Incoming};
use crate::{Error, ErrorKind, Result};

const MAX_PAGES: usize = 20;
const MAX_TOOLS: usize = 256;
const SESSION_HEADER: &str = "mcp-session-id";

type Session = Arc<RunningService<RoleClient, ()>>;
type Headers = HashMap<HeaderName, HeaderValue>;
type Sent<T> = Result<T, StreamableHttpError<Error>>;

/// One run's sessions, by server. They end with its instance, and no two runs share one.
#[derive(Clone, Default)]
pub struct Sessions(Arc<tokio::sync::Mutex<HashMap<String, Session>>>);

#[derive(Clone)]
struct Transport {
    egress: Arc<Egress>,
    server: Arc<Tool>,
}

fn failed(server: &Tool, error: &(dyn std::error::Error + 'static)) -> Error {
    ErrorKind::HttpFailed.error(format!(
        "the MCP server `{}` failed: {}",
        server.name,
        with_causes(error)
    ))
}

impl Sessions {
    async fn open(&self, egress: &Arc<Egress>, server: &Arc<Tool>) -> Result<Session> {
        let mut open = self.0.lock().await;
        if let Some(session) = open
            .get(&server.name)
            .filter(|session| !session.is_transport_closed())
        {
            return Ok(session.clone());
        }
        let connect = |lifecycle| {
            let transport = Transport {
                egress: egress.clone(),
                server: server.clone(),
            };
            let config = StreamableHttpClientTransportConfig::with_uri(server.name.clone());
            ().serve_with_lifecycle(
                StreamableHttpClientTransport::with_client(transport, config),
                lifecycle,
            )
        };
        // The handshake first, which most servers want. The revisions that have none come second.
        let session = match connect(ClientLifecycleMode::Initialize).await {
            Ok(session) => session,
            Err(error) => {
                let stateless = ClientLifecycleMode::Discover {
                    preferred_versions: vec![ProtocolVersion::LATEST],
                };
                connect(stateless)
                    .await
                    .map_err(|_| failed(server, &error))?
            }
        };
        Ok(open
            .entry(server.name.clone())
            .insert_entry(Arc::new(session))
            .get()
            .clone())
    }

    pub async fn list(&self, egress: &Arc<Egress>, server: &Arc<Tool>) -> Result<Vec<Remote>> {
        let ToolKind::Mcp(_, offer) = &server.kind else {
            return Ok(Vec::new());
        };
        let tools = self
            .open(egress, server)
            .await?
            .list_all_tools_with_max_pages(MAX_PAGES)
            .await;
        let tools = tools
            .map_err(|error| failed(server, &error))?
            .items
            .into_iter();
        let remote = |tool: rmcp::model::Tool| {
            let hints = tool.annotations.unwrap_or_default();
            let mut info = ToolInfo::new(
                tool.description.unwrap_or_default(),
                Value::Object((*tool.input_schema).clone()),
            );
            info.read_only = hints.read_only_hint == Some(true);
            info.repeatable = hints.idempotent_hint == Some(true);
            Remote {
                name: tool.name.into(),
                info,
            }
        };
        let remotes: Vec<_> = tools
            .map(remote)
            .filter(|remote| offer.only.is_empty() || offer.only.contains(&remote.name))
            .collect();
        let too_many = || {
            format!(
                "the MCP server `{}` has over {MAX_TOOLS} tools; choose some with `only`",
                server.name
            )
        };
        if remotes.len() <= MAX_TOOLS {
            Ok(remotes)
        } else {
            Err(ErrorKind::LimitExceeded.error(too_many()))
        }
    }

    /// The result's text; else its structured content. Content that is not text is only named.
    pub async fn call(
        &self,
        egress: &Arc<Egress>,
        server: &Arc<Tool>,
        name: &str,
        arguments: &str,
    ) -> Result<String> {
        let arguments = numbers::parse::<Option<_>>(arguments)?.unwrap_or_default();
        let call = CallToolRequestParams::new(name.to_owned()).with_arguments(arguments);
        let result = self
            .open(egress, server)
            .await?
            .call_tool(call)
            .await
            .map_err(|error| failed(server, &error))?;
        let piece = |block: Value| {
            let text = block["text"]
                .as_str()
                .or(block["resource"]["text"].as_str())
                .or(block["uri"].as_str());
            text.map_or_else(
                || format!("[{} content]", block["type"].as_str().unwrap_or_default()),
                Into::into,
            )
        };
        let text = result
            .content
            .iter()
            .map(|block| piece(json!(block)))
            .collect::<Vec<_>>()
            .join("\n");
        match result.structured_content {
            _ if result.is_error == Some(true) => Err(Error::custom("tool_error", text)),
            Some(structured) if text.is_empty() => Ok(numbers::to_string(&structured)),
            _ => Ok(Value::from(text).to_string()),
        }
    }
}

/// Keeps the MCP library from rounding the numbers in a tool's result.
fn protect_result(message: &str) -> String {
    numbers::protect_member(message, &["result", "structuredContent"])
}

fn protect_event(event: Result<Sse, sse_stream::Error>) -> Result<Sse, sse_stream::Error> {
    let mut event = event?;
    event.data = event.data.as_deref().map(protect_result);
    Ok(event)
}

impl Transport {
    async fn send(
        &self,
        method: Method,
        session: Option<&str>,
        headers: Headers,
        body: String,
    ) -> Result<http::Response<Incoming>> {
        let ToolKind::Mcp(endpoint, _) = &self.server.kind else {
            return Err(Error::stopping());
        };
        let mut request = endpoint.request(method, &endpoint.url("")?, None);
        request = request
            .header("accept", "application/json, text/event-stream")
            .header("content-type", "application/json");
        request = session.into_iter().fold(request, |request, session| {
            request.header(SESSION_HEADER, session)
        });
        request = headers.into_iter().fold(request, |request, (name, value)| {
            request.header(name, value)
        });
        let request = request
            .body(body)
            .map_err(|error| ErrorKind::HttpFailed.error(error.to_string()))?;
        self.egress.fetch(&endpoint.grants, request).await
    }
}

impl StreamableHttpClient for Transport {
    type Error = Error;

    async fn post_message(
        &self,
        _: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        _: Option<String>,
        headers: Headers,
    ) -> Sent<StreamableHttpPostResponse> {
        let json = numbers::restore(serde_json::to_string(&message)?);
        let response = self
            .send(Method::POST, session.as_deref(), headers, json)
            .await;
        let (head, body) = response.map_err(StreamableHttpError::Client)?.into_parts();
        let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
        let granted = header(SESSION_HEADER).map(Into::into);
        let is_stream =
            header("content-type").is_some_and(|kind| kind.starts_with("text/event-stream"));
        match head.status {
            StatusCode::NOT_FOUND if session.is_some() => Err(StreamableHttpError::SessionExpired),
            status
                if status.is_success() && !matches!(message, ClientJsonRpcMessage::Request(_)) =>
            {
                Ok(StreamableHttpPostResponse::Accepted)
            }
            status if status.is_success() && is_stream => Ok(StreamableHttpPostResponse::Sse(
                SseStream::new(body).map(protect_event).boxed(),
                granted,
            )),
            status => {
                let bytes = body
                    .collect()
                    .await
                    .map_err(StreamableHttpError::Client)?
                    .to_bytes();
                let refused = || {
                    format!(
                        "it answered {status}: {:.500}",
                        String::from_utf8_lossy(&bytes)
                    )
                };
                let json = str::from_utf8(&bytes).ok().filter(|_| status.is_success());
                let answer = json.and_then(|json| serde_json::from_str(&protect_result(json)).ok());
                let answer = answer.ok_or_else(|| {
                    StreamableHttpError::UnexpectedServerResponse(refused().into())
                })?;
                Ok(StreamableHttpPostResponse::Json(answer, granted))
            }
        }
    }

    async fn delete_session(
        &self,
        _: Arc<str>,
        session: Arc<str>,
        _: Option<String>,
        headers: Headers,
    ) -> Sent<()> {
        self.send(Method::DELETE, Some(&session), headers, String::new())
            .await
            .map(drop)
            .map_err(StreamableHttpError::Client)
    }

    /// Only to resume an answer: nothing here listens for what a server says unasked.
    async fn get_stream(
        &self,
        _: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        _: Option<String>,
        mut headers: Headers,
    ) -> Sent<BoxStream<'static, Result<Sse, sse_stream::Error>>> {
        let last_event = last_event
            .and_then(|id| id.try_into().ok())
            .ok_or(StreamableHttpError::ServerDoesNotSupportSse)?;
        headers.insert(HeaderName::from_static("last-event-id"), last_event);
        let response = self
            .send(Method::GET, session.as_deref(), headers, String::new())
            .await
            .map_err(StreamableHttpError::Client)?;
        if !response.status().is_success() {
            return Err(StreamableHttpError::ServerDoesNotSupportSse);
        }
        Ok(SseStream::new(response.into_body())
            .map(protect_event)
            .boxed())
    }
}
