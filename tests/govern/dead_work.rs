//! The lists of an app's dead alarms and dead intents.

use super::*;

async fn dead_alarms(runtime: &TestRuntime) -> Vec<String> {
    let alarms = app(runtime)
        .dead_alarms(&Paging::default())
        .await
        .unwrap()
        .items;
    alarms.into_iter().map(|alarm| alarm.name).collect()
}

#[tokio::test]
async fn a_dead_alarm_is_listed_until_it_is_redriven_set_again_or_deleted() {
    let mut runtime = start("[actors.bell]\nretry = { attempts = 2 }").await;
    for name in ["deleted", "redriven", "set-again"] {
        runtime
            .probe("bell", name)
            .ok("arm", json!({"ms": 0, "failures": 99}))
            .await;
    }
    runtime.settle().await;
    assert_eq!(
        dead_alarms(&runtime).await.len(),
        0,
        "each has an attempt left"
    );
    runtime.advance(HOUR).await;
    runtime.restart().await.unwrap();
    assert_eq!(
        dead_alarms(&runtime).await,
        ["deleted", "redriven", "set-again"]
    );
    let first = Client::of(&runtime)
        .await
        .get("probe/dead-alarms?limit=1")
        .await
        .1;
    assert_eq!(first["items"][0]["failures"], 2);
    assert_eq!(first["items"][0]["error"]["code"], "cracked");

    runtime.probe("bell", "deleted").delete().await.unwrap();
    runtime
        .probe("bell", "redriven")
        .ok("mend", json!({}))
        .await;
    runtime
        .probe("bell", "redriven")
        .redrive_alarm()
        .await
        .unwrap();
    runtime
        .probe("bell", "set-again")
        .ok("arm", json!({"ms": 1000}))
        .await;
    let rest = app(&runtime)
        .dead_alarms(&Paging::default().limit(1))
        .await
        .unwrap();
    assert_eq!(rest.items.len(), 0, "the index has no stale entry");
    assert_eq!(rest.next, None, "the index has no stale entry");
}

#[tokio::test]
async fn dead_intents_are_listed_with_their_inputs_and_large_ones_shorten_the_page() {
    let runtime = start("").await;
    for number in 0..8 {
        let input =
            json!({"heeds": "not a boolean", "number": number, "padding": "x".repeat(700_000)});
        runtime
            .probe("book", "b")
            .ok("enqueue", json!({"trigger": "errand", "input": input}))
            .await;
    }
    runtime.advance(HOUR).await;
    let first = app(&runtime)
        .dead_intents(&Paging::default())
        .await
        .unwrap();
    let second = app(&runtime)
        .dead_intents(&Paging::default().cursor(first.next.unwrap()))
        .await
        .unwrap();
    let inputs = first
        .items
        .iter()
        .chain(&second.items)
        .map(|intent| intent.input.get());
    let numbers: Value = inputs
        .map(|input| serde_json::from_str::<Value>(input).unwrap()["number"].take())
        .collect();
    assert_eq!(numbers, json!([0, 1, 2, 3, 4, 5, 6, 7]));
    assert_eq!(second.next, None);
}
