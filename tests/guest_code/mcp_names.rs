//! The names under which a model sees an MCP server's tools.

use super::*;
use crate::agents::{call, start_for};

/// An MCP server with these tools, each of which answers with its own name.
async fn server_with(names: Vec<String>) -> Mock {
    Mock::start(move |request| {
        let asked: Value = serde_json::from_slice(request.body()).unwrap_or_default();
        let result = match asked["method"].as_str() {
            Some("initialize") => json!({
                "protocolVersion": asked["params"]["protocolVersion"],
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "wiki", "version": "1"},
            }),
            Some("tools/list") => {
                let tools = names
                    .iter()
                    .map(|name| json!({"name": name, "inputSchema": {"type": "object"}}));
                json!({"tools": tools.collect::<Vec<_>>()})
            }
            Some("tools/call") => {
                json!({"content": [{"type": "text", "text": asked["params"]["name"]}]})
            }
            _ => return Reply::Status(202),
        };
        let answer = json!({"jsonrpc": "2.0", "id": asked["id"], "result": result});
        Reply::Full(model::response(
            200,
            &[("content-type", "application/json")],
            answer,
        ))
    })
    .await
}

#[tokio::test]
async fn mcp_tools_whose_names_would_be_the_same_can_each_be_called() {
    let long = "x".repeat(70);
    let names = vec![
        "page.get".into(),
        "page_get".into(),
        format!("{long}-read"),
        format!("{long}-delete"),
    ];
    let wiki = server_with(names.clone()).await;
    let provider = model::start(model::follow_prompt).await;
    let runtime = start_for(
        &provider,
        "",
        &format!("tools = ['wiki']\n[tools.wiki]\nmcp = '{}'", wiki.url),
    )
    .await;
    let known_as = [
        "page_get_2",
        "page_get",
        &format!("{}_2", &long[..57]),
        &long[..59],
    ];
    let calls = known_as.map(|name| json!([format!("wiki_{name}"), {}]));
    assert_eq!(call(&runtime, json!(calls)).await, names);
}
