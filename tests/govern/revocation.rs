//! Sockets, streams and waits end when the token that opened them ends or loses its capability.

use futures_util::{SinkExt, StreamExt};
use tokio_tungstenite::tungstenite::{self, Message};
use torpor_runtime::{Capability, Frame};

use super::*;
use crate::support::token_client::{TokenClient, close_code, last_error, soon};

const NEEDED: [Capability; 3] = [
    Capability::ActorsCall,
    Capability::ActorsRead,
    Capability::RunsRead,
];

#[tokio::test(flavor = "multi_thread")]
async fn sockets_streams_waits_and_tickets_end_at_a_revocation_an_expiry_or_the_loss_of_the_capability()
 {
    for (ending, code, status) in [
        ("revoked", "unauthorized", 401),
        ("expired", "unauthorized", 401),
        ("demoted", "forbidden", 403),
    ] {
        let runtime = start("").await;
        let client = Client::of(&runtime).await;
        app(&runtime).set_role("user", &NEEDED).await.unwrap();
        let ann = TokenClient::new(&client, "ann", "user").await;
        let run = script(&runtime, waits()).await;
        let hall_ticket = ann.ticket("hall/h", Value::Null).await;
        let book_ticket = ann.ticket("book/b", Value::Null).await;
        let with_ticket = format!("actors/hall/h/socket?name=guest&ticket={hall_ticket}");

        let mut sockets = Vec::new();
        for path in [
            "actors/hall/h/socket?name=ann",
            &with_ticket,
            "actors/book/b/streams/echo",
            &format!("actors/book/b/streams/echo?ticket={book_ticket}"),
        ] {
            sockets.push(ann.connect(path).await.unwrap());
        }
        let streams = [
            ann.follow("GET", "actors/book/b/events").await,
            ann.follow("GET", "run-events").await,
            ann.follow("GET", &format!("runs/{run}/log")).await,
            ann.follow("GET", &format!("runs/{run}/text")).await,
            ann.follow("POST", "actors/book/b/streams/echo").await,
            ann.follow(
                "POST",
                &format!("actors/book/b/streams/echo?ticket={book_ticket}"),
            )
            .await,
        ];
        let wait = tokio::spawn(Client::answer(
            ann.request("GET", &format!("runs/{run}?wait=1h")),
        ));
        let embedded = runtime
            .probe("hall", "h")
            .with_ticket(&hall_ticket)
            .unwrap();
        let embedded = embedded.connect(json!({"name": "embedded"})).await.unwrap();

        // Another principal's token needs the same capabilities, and outlasts the first.
        runtime.jump(SECOND);
        let bob = TokenClient::new(&client, "bob", "operator").await;
        let mut bystander = bob.connect("actors/hall/h/socket?name=bob").await.unwrap();

        match ending {
            "revoked" => ann.revoke().await,
            "expired" => runtime.jump(HOUR - SECOND),
            _ => app(&runtime)
                .set_role("user", &[Capability::AppRead])
                .await
                .unwrap(),
        }
        assert!(
            matches!(
                soon("it closes", embedded.receive()).await,
                Frame::Close(1008, _)
            ),
            "{ending}"
        );
        let shout = json!({"all": "from the revoked"}).to_string();
        assert!(embedded.send(Frame::Text(shout.into())).await.is_err());
        for socket in &mut sockets {
            assert_eq!(close_code(socket).await, 1008, "{ending}");
        }
        for events in streams {
            assert_eq!(last_error(events).await, code, "{ending}");
        }
        assert_eq!(
            soon("the wait ends", wait).await.unwrap().unwrap().0,
            status,
            "{ending}"
        );
        let refused = ann.connect(&with_ticket).await.unwrap_err();
        assert!(
            matches!(&refused, tungstenite::Error::Http(answer) if answer.status() == status),
            "{refused}"
        );

        bystander
            .send(Message::text(json!({"all": "still here"}).to_string()))
            .await
            .unwrap();
        assert_eq!(
            bystander.next().await.unwrap().unwrap(),
            Message::text("still here")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn socket_outlasts_its_tickets_lifetime_and_a_change_of_role_that_keeps_its_capability() {
    let runtime = start("").await;
    app(&runtime).set_role("user", &NEEDED).await.unwrap();
    let ann = TokenClient::new(&Client::of(&runtime).await, "ann", "user").await;
    let ticket = ann.ticket("hall/h", Value::Null).await;
    let mut socket = ann
        .connect(&format!("actors/hall/h/socket?name=ann&ticket={ticket}"))
        .await
        .unwrap();
    let events = ann.follow("GET", "actors/hall/h/events").await;

    runtime.jump(120 * SECOND);
    app(&runtime)
        .set_role("user", &[Capability::ActorsCall])
        .await
        .unwrap();
    assert_eq!(last_error(events).await, "forbidden");
    socket
        .send(Message::text(json!({"all": "hello"}).to_string()))
        .await
        .unwrap();
    assert_eq!(
        socket.next().await.unwrap().unwrap(),
        Message::text("hello")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn start_that_waits_gives_no_result_once_its_token_is_revoked() {
    let runtime = start("mcp.tools = ['job/script']").await;
    let ann = TokenClient::new(&Client::of(&runtime).await, "ann", "caller").await;
    let input = json!({"ops": waits()});
    let started = ann
        .request("POST", "actors/job/a/runs/script?wait=1h")
        .body(input.to_string());
    let started = tokio::spawn(Client::answer(started));
    let params = json!({"name": "job_script", "arguments": input});
    let call = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    let over_mcp = ann
        .request("POST", "mcp")
        .body(call.to_string())
        .header("content-type", "application/json");
    let over_mcp = tokio::spawn(Client::answer(
        over_mcp.header("accept", "application/json, text/event-stream"),
    ));
    eventually("both are started", async || {
        list(&runtime, RunFilter::default()).await.len() == 2
    })
    .await;

    ann.revoke().await;
    let (status, answer) = soon("the wait ends", started).await.unwrap().unwrap();
    assert_eq!((status, &answer["output"]), (202, &Value::Null));
    // The clock of this wait is real, and it would end by itself after 50 s.
    let ended = tokio::time::timeout(40 * SECOND, over_mcp)
        .await
        .expect("the tool call goes on");
    let answer = ended.unwrap().unwrap().1.to_string();
    assert!(answer.contains("has no result yet"), "{answer}");
}
