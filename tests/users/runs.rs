//! A user's runs: whom they name, who reaches them, and what they may spend.

use torpor_runtime::{Code, Dimension, Run, RunFilter, Status};

use super::*;
use crate::runs::output;
use crate::support::model::{self, follow_prompt};

async fn identify(app: &App) -> Run {
    app.actor("usher", "a").start("identify", ()).await.unwrap()
}

async fn listed(app: &App, filter: RunFilter) -> Vec<String> {
    let page = app.runs(&filter, &Paging::default()).await.unwrap();
    page.items.into_iter().map(|run| run.id).collect()
}

#[tokio::test]
async fn user_travels_to_turns_children_tools_and_messages_and_into_the_audit_chain() {
    let runtime = start(GUESTS).await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann").await;
    let run = identify(&ann).await;
    let id = "guest:ann";
    let seen = json!({"run": id, "turn": id, "child": id, "tool": id});
    assert_eq!(output(&runtime, run.id()).await, seen);
    assert_eq!(run.info().await.unwrap().user.as_deref(), Some(id));
    assert_eq!(
        app.actor("usher", "ear").fields().await["visitors"],
        json!([id])
    );
    assert_eq!(listed(&app, RunFilter::default().user(id)).await.len(), 2);

    let entries = app
        .audit_revealed(0, &Paging::default())
        .await
        .unwrap()
        .items;
    let entries = entries.iter().map(|line| json!(line));
    let ends: Vec<Value> = entries
        .filter(|entry| entry["action"] == "run.end")
        .collect();
    assert!(!ends.is_empty());
    assert!(
        ends.iter()
            .all(|entry| entry["principal"] == "user:guest:ann"),
        "{ends:?}"
    );

    for nobody in [app.clone(), app.for_user(None)] {
        let user = nobody.actor("usher", "a").ok("visit", json!({})).await;
        assert_eq!(user, Value::Null);
    }
}

#[tokio::test]
async fn strangers_run_is_as_a_missing_one_and_keys_are_each_users_own() {
    let runtime = start(GUESTS).await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann").await;
    let bob = signed_in(&app, "bob").await;
    let visitor = app.for_user(None);
    let mut ids = Vec::new();
    for handle in [&ann, &bob, &app, &ann] {
        let usher = handle.actor("usher", "a").idempotency_key("same");
        ids.push(usher.start("ask", ()).await.unwrap().id().to_owned());
    }
    assert_eq!(ids[0], ids[3]);
    assert!(ids[0] != ids[1] && ids[0] != ids[2]);
    for (handle, id) in [(&ann, "guest:ann"), (&bob, "guest:bob")] {
        let usher = handle.actor("usher", "a").idempotency_key("same");
        assert_eq!(usher.ok("visit", json!({})).await, id);
    }

    let approval = pending(&runtime, &ann).await.remove(0).id;
    let missing = "0".repeat(32);
    let refusals = async |stranger: &App, run: &str| {
        let approval = approval.replace(&ids[0], run);
        let (read, decided) = tokio::join!(stranger.own_run(run), stranger.approve(&approval, ""));
        let errors = [read.err().unwrap(), decided.unwrap_err()];
        errors.map(|error| error.to_string().replace(run, "ID"))
    };
    let (expected, of_bob, of_visitor, of_operators_run) = tokio::join!(
        refusals(&bob, &missing),
        refusals(&bob, &ids[0]),
        refusals(&visitor, &ids[0]),
        refusals(&ann, &ids[2]),
    );
    assert!(expected[0].contains("not_found"), "{expected:?}");
    for refused in [of_bob, of_visitor, of_operators_run] {
        assert_eq!(refused, expected);
    }
    ann.own_run(&ids[0]).await.unwrap();

    for filter in [
        RunFilter::default(),
        RunFilter::default().active(),
        RunFilter::default().awaiting_approval(),
        RunFilter::default().actor("usher", "a"),
        RunFilter::default().user("guest:ann"),
    ] {
        assert_eq!(listed(&bob, filter.clone()).await, [ids[1].clone()]);
        assert!(listed(&visitor, filter).await.is_empty());
    }
    let of_ann = RunFilter::default().principal("user:guest:ann");
    assert!(listed(&bob, of_ann).await.is_empty());
    assert!(pending(&runtime, &visitor).await.is_empty());
}

#[tokio::test]
async fn audit_chain_seals_a_users_name_and_erasing_their_actor_makes_it_unreadable() {
    let runtime = start(GUESTS).await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann-lee").await;
    let usher = ann.actor("usher", "guest:ann-lee");
    usher.start("ask", ()).await.unwrap();
    let approval = pending(&runtime, &ann).await.remove(0);
    ann.approve(&approval.id, "").await.unwrap();
    usher
        .start("ask", ())
        .await
        .unwrap()
        .cancel()
        .await
        .unwrap();
    runtime.settle().await;

    let actions_of_ann = async || {
        let page = app.audit_revealed(0, &Paging::default()).await.unwrap();
        let entries = page.items.iter().map(|line| json!(line));
        let of_ann = entries.filter(|entry| entry["principal"] == "user:guest:ann-lee");
        of_ann
            .map(|entry| entry["action"].clone())
            .collect::<Vec<_>>()
    };
    let actions = actions_of_ann().await;
    for action in ["approval.decide", "run.cancel", "run.end"] {
        assert!(actions.contains(&json!(action)), "{actions:?}");
    }
    let stored = app.audit(0, &Paging::default()).await.unwrap().items;
    assert!(!json!(stored).to_string().contains("ann-lee"));
    app.actor("usher", "guest:ann-lee").erase().await.unwrap();
    assert!(actions_of_ann().await.is_empty());
}

#[tokio::test]
async fn run_that_an_operator_reruns_stays_its_users() {
    let runtime = start(GUESTS).await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann").await;
    let run = identify(&ann).await;
    let first = output(&runtime, run.id()).await;
    let again = app.run(run.id()).restart(Code::Same).await.unwrap();
    assert_eq!(output(&runtime, &again.id).await, first);
    ann.own_run(&again.id).await.unwrap();
    let entries = app.audit(0, &Paging::default()).await.unwrap().items;
    let mut entries = entries.iter().map(|line| json!(line));
    let rerun = entries
        .find(|entry| entry["action"] == "run.rerun")
        .unwrap();
    assert_eq!(rerun["principal"], "host");
}

#[tokio::test]
async fn each_user_has_a_quota_across_actors_and_a_line_in_the_costs() {
    let provider = model::start(follow_prompt).await;
    let quota = "quotas = ['daily']\n[quotas.daily]\nper = 'user'\nperiod = '24h'\ntool_calls = 1";
    let runtime = crate::agents::start_for(&provider, "", &format!("{quota}\n{GUESTS}")).await;
    let app = runtime.app("probe");
    let ann = signed_in(&app, "ann").await;
    let bob = signed_in(&app, "bob").await;
    let is_served = async |user: &App, actor: &str| {
        let prompt = json!([["add", {"a": 1, "b": 2}]]).to_string();
        let agent = user.actor("agent", actor);
        let run = agent
            .start("chat", json!({"prompt": prompt}))
            .await
            .unwrap();
        runtime.settle().await;
        let info = run.info().await.unwrap();
        assert_eq!(info.status, Status::Completed, "{:?}", info.error);
        !info.output.unwrap().get().contains("quota")
    };
    assert!(is_served(&ann, "a").await);
    assert!(!is_served(&ann, "b").await);
    assert!(is_served(&bob, "a").await);
    assert_eq!(app.quotas_of_user("guest:ann").await.unwrap()[0].used, 1);
    assert_eq!(app.quotas_of_user("guest:new").await.unwrap()[0].used, 0);
    let costs = app.costs(Dimension::Principal, None).await.unwrap();
    let names: Vec<&str> = costs.iter().map(|cost| cost.name.as_str()).collect();
    assert_eq!(names, ["user:guest:ann", "user:guest:bob"]);
    runtime.advance(24 * HOUR).await;
    assert!(is_served(&ann, "a").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn api_and_command_line_show_the_user_and_filter_by_it() {
    let quota = "[quotas.daily]\nper = 'user'\nperiod = '24h'\ntool_calls = 7";
    let runtime = start(&format!("{GUESTS}{quota}")).await;
    let app = runtime.app("probe");
    for handle in [
        signed_in(&app, "a/n n").await,
        signed_in(&app, "bob").await,
        app.clone(),
    ] {
        handle.actor("usher", "a").start("ask", ()).await.unwrap();
    }
    runtime.settle().await;
    let client = Client::of(&runtime).await;
    let (_, for_operators) = client.get("probe/approvals?for_user=false").await;
    assert_eq!(for_operators["items"].as_array().unwrap().len(), 1);
    assert_eq!(for_operators["items"][0]["principal"], "host");
    for list in ["runs", "approvals"] {
        let text = client
            .cli(&[list, "list", "probe", "--user", "guest:a/n n"])
            .unwrap();
        assert!(
            text.contains("guest:a/n n") && !text.contains("bob"),
            "{text}"
        );
    }
    let text = client
        .cli(&["quotas", "probe", "--user", "guest:a/n n"])
        .unwrap();
    assert!(text.contains("daily"), "{text}");
}

#[tokio::test]
async fn anonymous_visitor_can_give_no_key_that_another_could_give_too() {
    let runtime = start(GUESTS).await;
    let visitor = runtime.app("probe").for_user(None);
    let usher = visitor.actor("usher", "a");
    let keyed = usher.idempotency_key("same");
    let with_id = torpor_runtime::SendOptions::default().id("same");
    let news = visitor.topic("news").idempotency_key("same");
    for error in [
        keyed.call_json("visit", "{}").await.err(),
        keyed.start("ask", ()).await.err(),
        usher.send_json("visit", "{}", with_id).await.err(),
        news.emit(1).await.err(),
    ] {
        assert_error(&error.unwrap(), "forbidden", &["anonymous_keys = true"]);
    }
    usher.start("ask", ()).await.unwrap();
}
