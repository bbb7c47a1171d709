//! The example apps behave as the docs say.

use crate::support::*;

pub async fn example(builder: Builder, name: &str) -> TestRuntime {
    start_with(
        builder,
        Bundle::read(built(&format!("examples/{name}"))).unwrap(),
    )
    .await
}

#[tokio::test]
async fn counter_counts_each_postponed_increment_at_its_own_time() {
    let runtime = example(builder(), "counter").await;
    let counter = runtime.actor("counter", "counter", "a");
    for ms in [2000, 1000, 2000] {
        counter.ok("increment-later", json!({"ms": ms})).await;
    }
    assert_eq!(counter.ok("increment", json!({})).await, 1);
    for expected in [2, 4, 4] {
        runtime.advance(SECOND).await;
        assert_eq!(counter.ok("get", json!({})).await, expected);
    }
}

#[tokio::test]
async fn session_expires_when_idle_and_its_user_hears_of_it() {
    let runtime = example(builder().var("idle_seconds", "60"), "sessions").await;
    let used = runtime.actor("sessions", "session", "used");
    let idle = runtime.actor("sessions", "session", "idle");
    let user = runtime.actor("sessions", "user", "u");
    for session in [&used, &idle] {
        session.ok("open", json!({"user": "u"})).await;
        session
            .ok("set", json!({"key": "cart", "value": ["tea"]}))
            .await;
    }
    runtime.advance(40 * SECOND).await;
    assert_eq!(used.ok("get", json!({"key": "cart"})).await, json!(["tea"]));
    runtime.advance(40 * SECOND).await;
    assert_eq!(user.ok("sessions", json!({})).await, json!(["used"]));
    assert_eq!(
        idle.err("get", json!({"key": "cart"})).await.code(),
        "no_session"
    );
    let page = idle.storage("", &Paging::default()).await.unwrap();
    assert!(page.items.is_empty());

    user.ok("sign-out", json!({})).await;
    runtime.settle().await;
    assert_eq!(user.ok("sessions", json!({})).await, json!([]));
}

#[tokio::test]
async fn notebook_finds_its_own_notes_and_takes_no_query_for_syntax() {
    let runtime = example(builder(), "notes").await;
    let notebook = runtime.actor("notes", "notebook", "ann");
    let tea = "Buy green tea";
    let cafe = "Don't e-mail the Café, or Bo";
    for text in [tea, cafe] {
        notebook.ok("add", json!({"text": text})).await;
    }
    let cases: [(&str, &[&str]); 12] = [
        ("TEA buy", &[tea]),
        ("\"tea", &[tea]),
        ("(green) - tea\0", &[tea]),
        ("don't e-mail cafe", &[cafe]),
        ("OR", &[cafe]),
        ("tea OR bo", &[]),
        ("tea NOT coffee", &[]),
        ("text:tea", &[]),
        ("gre*", &[]),
        ("'; DROP TABLE notes; --", &[]),
        ("*", &[]),
        ("", &[]),
    ];
    for (query, texts) in cases {
        let found = notebook.ok("search", json!({"query": query})).await;
        assert_eq!(found, json!(texts), "{query:?}");
    }
    let other = runtime.actor("notes", "notebook", "bo");
    assert_eq!(other.ok("search", json!({"query": "tea"})).await, json!([]));
    assert_eq!(other.ok("jot", json!({})).await, 1);
    assert_eq!(other.ok("jot", json!({"text": "Call Ann"})).await, 2);
}

#[tokio::test]
async fn assistant_calls_its_tool_by_each_recipe_of_its_readme() {
    let readme = std::fs::read_to_string(root().join("examples/assistant/README.md")).unwrap();
    let recipes: Vec<_> = readme
        .lines()
        .filter(|line| line.starts_with("scripts/run --var"))
        .collect();
    assert_eq!(recipes.len(), 6);
    for recipe in recipes {
        let provider = model::start(model::follow_prompt).await;
        let mut bundle = Bundle::read(built("examples/assistant")).unwrap();
        for (name, value) in recipe.split(' ').filter_map(|word| word.split_once('=')) {
            // Only the recipe's origin is replaced.
            let value = match value.parse::<http::Uri>() {
                Ok(url) if name == "model_url" => format!("{}{}", provider.url, url.path()),
                _ => value.into(),
            };
            bundle = bundle.var(name, value);
        }
        let runtime = start_with(
            builder().secret("assistant", "model-key", "the-users-key"),
            bundle,
        )
        .await;
        let prompt = json!([["add", {"a": 2, "b": 3}]]).to_string();
        let assistant = runtime.actor("assistant", "assistant", "ann");
        let run = assistant
            .start("chat", json!({"prompt": prompt}))
            .await
            .unwrap();
        runtime.settle().await;
        let info = run.info().await.unwrap();
        assert_eq!(info.output.expect(recipe).get(), r#""[\"5\"]""#, "{recipe}");
        let headers = format!("{:?}", provider.requests()[0].headers());
        assert!(headers.contains("the-users-key"), "{recipe}: {headers}");
    }
}
