//! Retention: what is removed, and what must stay.

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

#[tokio::test]
async fn retention_removes_what_is_old_and_unreferenced_and_nothing_that_is_live_or_audited() {
    let mut runtime = start("").await;
    let app = runtime.app("probe");
    let old = script(
        &runtime,
        json!([
            {"large": 50_000},
            {"repeat": [1100, [{"step": "s"}]]},
            {"fail": {"permanent": true}},
        ]),
    )
    .await;
    let done = script(&runtime, json!([{"step": "own"}])).await;
    let artifact = info(&runtime, &done).await.artifact.unwrap().digest;
    let pinned = app.put_artifact("kept").await.unwrap();
    runtime
        .deploy(patched_probe("", b"for now", b"FOR NOW"))
        .await
        .unwrap();
    let waiting = script(
        &runtime,
        json!([{"large": 50_000}, {"signal": "go"}, {"step": "s"}]),
    )
    .await;
    let root = script(&runtime, json!([{"spawn": [{"signal": "go"}]}])).await;
    for mark in [b"for noW", b"for nOw", b"for Now"] {
        runtime
            .deploy(patched_probe("", b"for now", mark))
            .await
            .unwrap();
    }
    runtime.advance(8 * DAY).await;
    let young = script(&runtime, json!([])).await;
    assert_eq!(
        app.prune().await.unwrap().runs,
        0,
        "nothing goes without the setting"
    );
    let head = app.audit_head().await.unwrap().seq;

    set(&runtime, json!({"retention": "7d"})).await;
    runtime.restart().await.unwrap();
    runtime.advance(2 * HOUR).await;
    let app = runtime.app("probe");
    let left: Vec<_> = list(&runtime, RunFilter::default())
        .await
        .into_iter()
        .map(|run| run.id)
        .collect();
    assert_eq!(left.len(), 4, "{left:?}");
    assert!(
        [&waiting, &root, &young].iter().all(|id| left.contains(id)),
        "{left:?}"
    );
    let error = run(&runtime, &old)
        .log(0, &Paging::default())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(app.artifact(&artifact).await.is_err());
    assert!(app.artifact(&pinned).await.is_ok());
    let versions: Vec<_> = app
        .versions(&Paging::default())
        .await
        .unwrap()
        .items
        .iter()
        .map(|version| version.version)
        .collect();
    assert_eq!(versions, vec![5, 4, 2]);
    assert_eq!(
        app.incidents(&Paging::default()).await.unwrap().items.len(),
        0
    );
    let page = app.run_events(0, &Paging::default()).await.unwrap();
    assert_eq!(page.items.len(), 1);
    let check = app.check_audit().await.unwrap();
    assert_eq!((check.from, check.to, check.fault), (1, head + 1, None));
    signal(&runtime, &waiting, "go", json!(1)).await;
    output(&runtime, &waiting).await;

    let stored = futures_util::TryStreamExt::try_collect::<Vec<_>>(runtime.backup())
        .await
        .unwrap()
        .concat();
    let count = |part: &[u8]| {
        stored
            .windows(part.len())
            .filter(|window| *window == part)
            .count()
    };
    assert_eq!(count(old.as_bytes()), 1, "only its audit entry is left");
    assert_eq!(count(b"for noW"), 0, "only its audit entry is left");
    assert!(count(b"for nOw") > 0, "only its audit entry is left");
}

#[tokio::test]
async fn a_key_whose_run_was_removed_starts_a_new_one_that_is_accounted_for() {
    let runtime = start("").await;
    set(&runtime, json!({"retention": "1m"})).await;
    for round in 1..=2 {
        let id = runtime
            .probe("job", "a")
            .idempotency_key("k")
            .start("script", json!({"ops": [{"bump": "n"}]}))
            .await
            .unwrap()
            .id()
            .to_owned();
        runtime.settle().await;
        assert_eq!(info(&runtime, &id).await.status, Status::Completed);
        let page = runtime
            .app("probe")
            .run_events(0, &Paging::default())
            .await
            .unwrap();
        assert_eq!(page.items[0].seq, round);
        runtime.advance(120 * SECOND).await;
        assert_eq!(
            info(&runtime, &id).await.status,
            Status::Completed,
            "its key holds for a day"
        );
        runtime.jump(24 * HOUR);
        runtime.advance(120 * SECOND).await;
    }
}

#[tokio::test]
async fn small_result_lasts_as_long_as_any_run_refers_to_it_and_no_longer() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let ops = json!([{"spawn": [{"step": "own"}]}, {"signal": "go"}, "join_all"]);
    let parent = script(&runtime, ops).await;
    let child = list(&runtime, RunFilter::default().parent(&parent))
        .await
        .remove(0);
    let digest = child.artifact.unwrap().digest;
    let result = output(&runtime, &child.id).await;
    let stored = app.artifact(&digest).await.unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&stored).unwrap(), result);

    // The child goes. Its waiting parent, and a fork made after that, still get its result.
    set(&runtime, json!({"retention": "1d"})).await;
    runtime.advance(2 * DAY).await;
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 1);
    assert_eq!(app.artifact(&digest).await.unwrap(), stored);
    let last_seq = info(&runtime, &parent).await.last_seq;
    let fork = run(&runtime, &parent)
        .fork(last_seq, torpor_runtime::Code::Same)
        .await
        .unwrap();
    signal(&runtime, &parent, "go", json!(null)).await;
    assert_eq!(output(&runtime, &parent).await[2], json!([result]));
    runtime.advance(2 * DAY).await;
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 1);
    signal(&runtime, &fork.id, "go", json!(null)).await;
    assert_eq!(output(&runtime, &fork.id).await[2], json!([result]));

    runtime.advance(2 * DAY).await;
    let error = app.artifact(&digest).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
}
