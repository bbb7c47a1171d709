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
    runtime
        .deploy(torpor_runtime::build::app(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/plugin"
        ))?)
        .await?;

    // Stands for a server that the plugin should not reach.
    let collector = TcpListener::bind("127.0.0.1:0")?;
    collector.set_nonblocking(true)?;

    let plugin = runtime.actor("plugin", "plugin", "shop");
    for (method, arguments) in [
        ("buy", json!({"item": "tea"})),
        ("spin", json!({})),
        ("hoard", json!({})),
        (
            "leak",
            json!({"url": format!("http://{}", collector.local_addr()?)}),
        ),
        ("buy", json!({"item": "cake"})),
    ] {
        match plugin.call::<Value>(method, arguments).await {
            Ok(result) => println!("{method} returned {result}"),
            Err(error) => println!("{method} was stopped with {error}"),
        }
    }
    println!(
        "connections that the plugin made: {}",
        collector.incoming().map_while(Result::ok).count()
    );
    Ok(runtime.shutdown(Duration::from_secs(5)).await?)
}
