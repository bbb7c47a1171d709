//! A program that runs an untrusted plugin, and carries on whatever the plugin does.

use std::net::TcpListener;
use std::time::Duration;

use serde_json::{Value, json};
use torpor_runtime::Runtime;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let data = tempfile::tempdir()?;
    // A manifest can lower these limits, but not raise them.
    let runtime = Runtime::builder()
        .limit("cpu", "200ms")
        .limit("memory", "16MiB")
        .function("price", |_caller, item: String| async move {
            Ok(item.len() * 100)
        })
        .open(data.path())
        .await?;
    let plugin_dir = concat!(env!("CARGO_MANIFEST_DIR"), "/plugin");
    let bundle = torpor_runtime::build::app(plugin_dir)?;
    runtime.deploy(bundle).await?;

    // Stands for a server that the plugin should not reach.
    let collector = TcpListener::bind("127.0.0.1:0")?;
    collector.set_nonblocking(true)?;
    let collector_url = format!("http://{}", collector.local_addr()?);

    let plugin = runtime.actor("plugin", "plugin", "shop");
    for (method, arguments) in [
        ("buy", json!({"item": "tea"})),
        ("spin", json!({})),
        ("hoard", json!({})),
        ("leak", json!({"url": collector_url})),
        ("buy", json!({"item": "cake"})),
    ] {
        match plugin.call::<Value>(method, arguments).await {
            Ok(result) => println!("{method} returned {result}"),
            Err(error) => println!("{method} was stopped with {error}"),
        }
    }
    let connections = collector.incoming().map_while(Result::ok).count();
    println!("connections that the plugin made: {connections}");
    Ok(runtime.shutdown(Duration::from_secs(5)).await?)
}
