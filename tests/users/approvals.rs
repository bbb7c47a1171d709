//! Approvals that are meant for the end user, and tools that ask for confirmation.

use torpor_runtime::Status;

use super::*;
use crate::agents::start_for;
use crate::runs::{info, output, paths};
use crate::support::model::{self, follow_prompt};

struct Shop {
    runtime: TestRuntime,
    bank: Mock,
    _provider: Mock,
}

/// The user confirms each `pay`, and an operator also approves a large one.
async fn shop() -> Shop {
    let provider = model::start(follow_prompt).await;
    let bank = Mock::echo().await;
    let more = format!(
        r#"
        tools = ['pay']
        rules = [{{ when = 'args.cents > 100', require_approval = 'large' }}]
        [tools.pay]
        url = '{}/pay'
        confirm = true
        [flows.settle]
        class = 'agent'
        nodes.pay = {{ tool = 'pay', with.cents = '500' }}
        nodes.out.output = 'nodes.pay'
        {GUESTS}
        "#,
        bank.url
    );
    Shop {
        runtime: start_for(&provider, "", &more).await,
        bank,
        _provider: provider,
    }
}

async fn pay(app: &App, handler: &str, amounts: &[u32]) -> String {
    let calls: Value = amounts
        .iter()
        .map(|cents| json!(["pay", {"cents": cents}]))
        .collect();
    let input = json!({"prompt": calls.to_string()});
    let run = app.actor("agent", "a").start(handler, input).await.unwrap();
    run.id().into()
}

async fn the_one(runtime: &TestRuntime, app: &App) -> Approval {
    let mut open = pending(runtime, app).await;
    assert_eq!(open.len(), 1, "{open:#?}");
    open.remove(0)
}

#[tokio::test]
async fn user_confirms_that_exact_call_once_also_in_a_guests_own_loop() {
    for handler in ["chat", "own-loop"] {
        let mut shop = shop().await;
        let ann = signed_in(&shop.runtime.app("probe"), "ann").await;
        let id = pay(&ann, handler, &[5, 9]).await;
        drop(ann);
        shop.runtime.settle().await;
        shop.runtime.restart().await.unwrap();
        let Shop { runtime, bank, .. } = &shop;
        let ann = signed_in(&runtime.app("probe"), "ann").await;

        let first = the_one(runtime, &ann).await;
        assert!(first.for_user && first.tool_call.is_some(), "{first:?}");
        assert_eq!(first.user.as_deref(), Some("guest:ann"));
        assert_eq!(
            first.subject.get(),
            r#"{"arguments":{"cents":5},"tool":"pay"}"#
        );
        assert_eq!(bank.connections(), 0);
        ann.approve(&first.id, "").await.unwrap();
        let second = the_one(runtime, &ann).await;
        assert_ne!(second.tool_call, first.tool_call);
        let again = ann.approve(&first.id, "").await.unwrap_err();
        assert_eq!(again.kind(), ErrorKind::Conflict);
        ann.reject(&second.id, "Too much.").await.unwrap();

        let told = output(runtime, &id).await.to_string();
        assert!(
            told.contains("the user rejected this call. Too much."),
            "{told}"
        );
        assert_eq!(paths(bank), ["/pay"]);
        assert_eq!(bank.requests()[0].body().as_ref(), br#"{"cents":5}"#);
    }
}

#[tokio::test]
async fn user_can_never_decide_what_is_meant_for_an_operator() {
    let Shop {
        runtime,
        bank,
        _provider,
    } = shop().await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann").await;
    let agent = ann.actor("agent", "a");
    let ids = [
        pay(&ann, "chat", &[500]).await,
        agent.start("settle", ()).await.unwrap().id().into(),
        agent.start("ask-leave", ()).await.unwrap().id().into(),
    ];
    let confirmations = pending(&runtime, &ann).await;
    assert_eq!(confirmations.len(), 2);
    for confirmation in confirmations {
        ann.approve(&confirmation.id, "").await.unwrap();
    }
    assert!(pending(&runtime, &ann).await.is_empty());

    let for_operators = pending(&runtime, &app).await;
    assert_eq!(for_operators.len(), 3);
    for approval in &for_operators {
        let error = ann.approve(&approval.id, "").await.unwrap_err();
        assert_error(&error, "forbidden", &["for an operator"]);
        let error = ann.reject(&approval.id, "").await.unwrap_err();
        assert_error(&error, "forbidden", &["for an operator"]);
    }
    runtime.settle().await;
    assert_eq!(bank.connections(), 0);
    for approval in &for_operators {
        app.approve(&approval.id, "").await.unwrap();
    }
    for id in ids {
        output(&runtime, &id).await;
    }
    assert_eq!(paths(&bank), ["/pay", "/pay"]);
}

#[tokio::test]
async fn operator_confirms_for_a_run_that_has_no_user_and_is_asked_once() {
    let Shop {
        runtime,
        bank,
        _provider,
    } = shop().await;
    let app = runtime.app("probe");
    let visitor = app.for_user(None);
    for cents in [5, 500] {
        let id = pay(&visitor, "chat", &[cents]).await;
        let approval = the_one(&runtime, &app).await;
        assert!(!approval.for_user);
        let error = visitor.approve(&approval.id, "").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Forbidden);
        app.approve(&approval.id, "").await.unwrap();
        output(&runtime, &id).await;
    }
    assert_eq!(paths(&bank), ["/pay", "/pay"]);
}

#[tokio::test]
async fn confirmation_that_the_user_never_answers_lapses_after_a_week() {
    let Shop {
        runtime,
        bank,
        _provider,
    } = shop().await;
    let ann = signed_in(&runtime.app("probe"), "ann").await;
    let id = pay(&ann, "chat", &[5]).await;
    runtime.advance(6 * 24 * HOUR).await;
    assert_eq!(info(&runtime, &id).await.status, Status::Suspended);
    runtime.advance(24 * HOUR).await;
    let told = output(&runtime, &id).await.to_string();
    assert!(told.contains("did not confirm this call in time"), "{told}");
    assert_eq!(bank.connections(), 0);
}

#[tokio::test]
async fn child_asks_its_user_and_an_sdks_tool_does_and_no_operator_is_notified() {
    let hook = Mock::echo().await;
    let notify = format!("[notifications.ops]\nurl = '{}'\nsecret = 'hook'", hook.url);
    let runtime = start(&format!("{GUESTS}{notify}")).await;
    let app = runtime.app("probe");
    app.set_secret("hook", "whsec_c2VjcmV0LXNlY3JldA==", &[])
        .await
        .unwrap();
    let ann = signed_in(&app, "ann").await;
    let run = ann.actor("usher", "a").start("close", ()).await.unwrap();
    let asked = the_one(&runtime, &ann).await;
    assert_eq!([&asked.kind, &asked.root], ["run", run.id()]);
    assert_ne!(asked.run, run.id());
    ann.approve(&asked.id, "Yes.").await.unwrap();
    let confirmation = the_one(&runtime, &ann).await;
    assert_eq!(confirmation.tool_call.as_deref(), Some("call-1"));
    ann.approve(&confirmation.id, "").await.unwrap();
    let decision = json!({"approved": true, "by": "user:guest:ann", "comment": "Yes."});
    assert_eq!(
        output(&runtime, run.id()).await,
        json!([decision, "closed"])
    );
    assert_eq!(hook.connections(), 0);
}
