//! What the Rust SDK keeps of fields and steps' results. The conformance suite has what all SDKs
//! share.

use crate::support::*;

#[tokio::test]
async fn random_fields_are_the_same_warm_and_woken_or_are_refused() {
    let runtime = start("").await;
    let sampler = runtime.probe("sampler", "a");
    let mut refused = 0;
    for seed in 0..120 {
        if let Err(error) = sampler.call::<()>("fill", json!({"seed": seed})).await {
            assert_error(&error, "invalid_fields", &[]);
            refused += 1;
            continue;
        }
        let warm = sampler.ok("show", json!({})).await;
        sampler.err("fail", json!({})).await;
        assert_eq!(sampler.ok("show", json!({})).await, warm, "seed {seed}");
    }
    assert!((30..80).contains(&refused), "{refused} were refused");
}

#[tokio::test]
async fn random_results_of_steps_come_back_the_same_or_are_refused() {
    let runtime = start("").await;
    let mut refused = 0;
    for seed in 0..40 {
        let run = runtime
            .probe("sampler", "a")
            .start("through-step", json!({"seed": seed}))
            .await
            .unwrap();
        match run.output::<[String; 2]>().await {
            Ok([made, recorded]) => assert_eq!(made, recorded, "seed {seed}"),
            Err(error) => {
                assert_error(&error, "invalid_json", &[]);
                refused += 1;
            }
        }
    }
    assert!((5..30).contains(&refused), "{refused} were refused");
}

#[tokio::test]
async fn random_default_stays_after_a_turn_that_only_reads() {
    let runtime = start("").await;
    let sampler = runtime.probe("sampler", "a");
    let first = sampler.ok("show", json!({})).await;
    sampler.err("fail", json!({})).await;
    assert_eq!(sampler.ok("show", json!({})).await, first);
}

#[tokio::test]
async fn change_through_a_cell_is_saved_by_its_own_turn() {
    let runtime = start("").await;
    let peeker = runtime.probe("peeker", "a");
    for looks in 1..=3 {
        peeker.ok("look", json!({})).await;
        assert_eq!(peeker.fields().await, json!({"looks": looks}));
    }
}

#[tokio::test]
async fn unknown_members_are_found_in_enums_and_an_alias_is_not_taken_for_one() {
    let runtime = start("").await;
    let source = runtime.probe("any-fields", "a");
    let payments = json!([{"Card": {"last_digits": 1234, "brand": "visa"}}]);
    let contact = json!({"kind": "Post", "town": "Ulm", "zip": "89073"});
    let fields =
        json!({"title": "t", "note": null, "contact": contact, "payments": payments, "email": "e"});
    source.ok("set", json!({"fields": fields})).await;
    let actor = runtime.probe("attributed", "a");
    actor.import(&source.export().await.unwrap()).await.unwrap();

    actor.ok("set-note", json!({"note": "n"})).await;
    actor.ok("set-note", json!({"note": null})).await;
    let contact = json!({"kind": "Post", "city": "Ulm", "zip": "89073"});
    assert_eq!(
        actor.fields().await,
        json!({"label": "t", "contact": contact, "payments": payments, "email": "e"})
    );
}
