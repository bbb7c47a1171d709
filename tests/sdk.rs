//! The Rust SDK's macros: signatures, arguments and fields.

use crate::support::*;

#[tokio::test]
async fn methods_are_described_by_their_signatures() {
    let runtime = start("").await;
    let info = runtime.app("probe").info().unwrap();
    let double = &info.classes["shape"].methods["double"];
    assert_eq!(double.description, "Doubles an order.");
    assert_eq!(double.input["required"], json!(["order"]));
    assert_eq!(
        double.input["properties"]["type"]["type"],
        json!(["string", "null"])
    );
    assert_eq!(
        double.input["$defs"]["Order"]["required"],
        json!(["quantity"])
    );
    assert_eq!(double.output["type"], "integer");
    assert!(info.classes["bell"].alarm);
    assert!(!info.classes["bell"].methods.contains_key("ring"));
}

#[tokio::test]
async fn arguments_that_do_not_fit_are_named() {
    let runtime = start("").await;
    let shape = runtime.probe("shape", "a");
    assert_eq!(
        shape.ok("double", json!({"order": {"quantity": 2}})).await,
        4
    );
    for (arguments, fault) in [
        (json!({"order": {"quantity": -1}}), "order.quantity"),
        (json!(null), "missing field `order`"),
        (
            json!({"order": {"quantity": 1}, "typo": 1}),
            "unknown field `typo`",
        ),
        (json!([1]), "JSON object"),
    ] {
        let error = shape.err("double", arguments).await;
        assert_error(&error, "invalid_arguments", &[fault]);
    }
    let error = shape
        .err(
            "double",
            json!({"order": {"quantity": 1}, "type": "own words"}),
        )
        .await;
    assert_error(&error, "guest_error", &["own words"]);
}

#[tokio::test]
async fn json_as_deep_as_the_limit_reaches_the_method() {
    let runtime = start("").await;
    let shape = runtime.probe("shape", "a");
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    let answer = shape
        .call_json("echo", &format!("{{\"value\":{}}}", nested(127)))
        .await
        .unwrap();
    assert_eq!(answer, nested(127));
    let refused = shape
        .call_json("echo", &format!("{{\"value\":{}}}", nested(128)))
        .await
        .unwrap_err();
    assert_error(&refused, "limit_exceeded", &["json_depth"]);
}

#[tokio::test]
async fn fields_that_could_not_be_read_back_are_never_saved() {
    let runtime = start("").await;
    let shape = runtime.probe("shape", "a");
    let error = shape.err("divide", json!({"by": 0.0})).await;
    assert_error(&error, "invalid_fields", &["ratio", "NaN"]);
    assert_eq!(
        shape.ok("fields", json!({})).await,
        json!({"label": "unnamed", "ratio": 0.5})
    );
}

#[tokio::test]
async fn field_added_by_a_new_version_gets_its_default() {
    let runtime = start("").await;
    let counter = runtime.probe("counter", "a");
    counter.ok("increment", json!({})).await;
    runtime
        .deploy(Bundle::new("probe", "").component("build/app.wasm", component("examples/counter")))
        .await
        .unwrap();
    assert_eq!(counter.ok("increment", json!({})).await, 2);
    assert_eq!(counter.fields().await, json!({"count": 2, "postponed": []}));
}
