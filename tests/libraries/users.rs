//! A library's own loop calls a tool that the end user must confirm.

use super::*;
use crate::support::model::{self, follow_prompt};

/// The class `clerk` of the app asks its user, and then runs a loop whose model calls `refund`.
async fn user_confirms_a_call(app: &str) {
    let provider = model::start(follow_prompt).await;
    let dir = format!("tests/guests/{app}");
    let runtime = start_app(builder(), &dir, &[("model_url", &provider.url)]).await;
    let ann = crate::users::signed_in(&runtime.app(app), "ann").await;
    let prompt = json!([["refund", {"cents": 5}]]).to_string();
    let clerk = ann.actor("clerk", "a");
    let run = clerk
        .start("serve", json!({"prompt": prompt}))
        .await
        .unwrap();
    for subject in [
        json!("guest:ann"),
        json!({"tool": "refund", "arguments": {"cents": 5}}),
    ] {
        let waiting = settled(&runtime, &run).await;
        let open = ann.approvals(&Paging::default()).await.unwrap().items;
        assert_eq!(open.len(), 1, "{waiting:?}");
        assert_eq!(json!(open[0].subject), subject);
        assert_eq!(open[0].tool_call.is_some(), subject.is_object());
        ann.approve(&open[0].id, "").await.unwrap();
    }
    let answer = output_of(&settled(&runtime, &run).await, app);
    assert_eq!(answer, r#"["5 for guest:ann"]"#);
}

#[tokio::test]
async fn user_confirms_a_call_of_the_ai_sdk() {
    user_confirms_a_call("agents-typescript").await;
}

#[tokio::test]
async fn user_confirms_a_call_of_pydantic_ai() {
    user_confirms_a_call("agents-python").await;
}
