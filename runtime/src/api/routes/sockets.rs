//! Routes for an actor's WebSockets, and for the tickets with which a browser reaches sockets and
//! streams.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::response::Response;
use futures_util::stream;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::single_page;
use crate::Capability::{ActorsCall, ActorsRead};
use crate::api::access::Guard;
use crate::api::body::JsonBody;
use crate::api::extract::Query;
use crate::api::router::Routes;
use crate::api::target::{ActorTarget, TicketTarget};
use crate::api::websocket::{OfferedProtocols, SocketHandler, Upgrade};
use crate::base::limits::parse_duration;
use crate::{Connection, Frame, Page, Result, SocketInfo, Ticket};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/socket",
        Guard::NeedsOrTicket(ActorsCall),
        "Open a WebSocket",
        socket,
    );
    routes.get(
        "/v1/apps/{app}/actors/{class}/{name}/sockets",
        ActorsRead,
        "List open sockets",
        sockets,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/tickets",
        ActorsCall,
        "Make a ticket",
        ticket,
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct TicketRequest {
    lifetime: Option<String>,
    #[serde(default)]
    #[schemars(with = "serde_json::Value")]
    claims: Option<Box<RawValue>>,
}

async fn ticket(
    ActorTarget(actor, _): ActorTarget,
    JsonBody(TicketRequest { lifetime, claims }): JsonBody<TicketRequest>,
) -> Result<Json<Ticket>> {
    let lifetime = parse_duration(lifetime.as_deref().unwrap_or("60s"))?;
    actor.ticket(lifetime, claims).map(Json)
}

async fn sockets(ActorTarget(actor, _): ActorTarget) -> Result<Json<Page<SocketInfo>>> {
    actor.sockets().await.map(single_page)
}

async fn socket(
    TicketTarget(actor, _): TicketTarget,
    Query(mut parameters): Query<BTreeMap<String, String>>,
    OfferedProtocols(offered): OfferedProtocols,
    upgrade: Upgrade,
) -> Result<Response> {
    parameters.remove("ticket");
    let offered: Vec<&str> = offered.iter().map(String::as_str).collect();
    let connection = Arc::new(actor.connect_offering(parameters, &offered).await?);
    let upgrade = upgrade.with_protocol(connection.protocol());
    let frames = stream::unfold(connection.clone(), async |connection| {
        Some((connection.receive().await, connection))
    });
    Ok(upgrade.serve(connection, frames))
}

impl SocketHandler for Arc<Connection> {
    fn max_bytes(&self) -> usize {
        self.max_frame_bytes()
    }

    async fn on_frame(&self, frame: Frame) {
        // If this fails the socket is closed, and the close frame tells the client why.
        let _ = self.send(frame).await;
    }

    async fn closing(&self) {
        Connection::closing(self).await;
    }
}
