//! Deployments that change a projection's reducer.

use torpor_runtime::ProjectionStatus;

use super::*;

/// A shop with many carts. Only one fact, the last of cart 7, reveals a change of the reducer.
async fn shop_with_one_gift() -> TestRuntime {
    let runtime = start_with(builder(), shop("", &[])).await;
    for name in 0..20 {
        add(
            &runtime.actor("shop", "draft-cart", name.to_string()),
            "tea",
        )
        .await;
    }
    add(&runtime.actor("shop", "draft-cart", "7"), "gift").await;
    runtime
}

async fn status(runtime: &TestRuntime) -> ProjectionStatus {
    runtime
        .actor("shop", "draft-cart", "7")
        .projection("total")
        .await
        .unwrap()
        .status
}

#[tokio::test]
async fn reducer_that_changed_without_its_version_is_refused_and_other_changes_are_not() {
    let runtime = shop_with_one_gift().await;
    let refused = runtime
        .deploy(shop("", &[CHANGE_REDUCER]))
        .await
        .unwrap_err();
    assert_error(
        &refused,
        "conflict",
        &[
            "`total`",
            "fact 2 of draft-cart/7",
            "raise the projection's version",
        ],
    );

    let deployed = runtime.deploy(shop("", &[CHANGE_ELSEWHERE])).await.unwrap();
    assert_eq!(deployed.version, 2);
    assert_eq!(status(&runtime).await, ProjectionStatus::Ready);
    runtime
        .deploy(shop("", &[CHANGE_REDUCER, RAISE_PROJECTION_VERSION]))
        .await
        .unwrap();
    assert_eq!(status(&runtime).await, ProjectionStatus::NeedsRebuild);

    // Going back to the first number would make the first reducer's rows ready again.
    let reused = runtime
        .deploy(shop("", &[CHANGE_REDUCER]))
        .await
        .unwrap_err();
    assert_error(&reused, "conflict", &["version 2 of the app"]);
    runtime.app("shop").roll_back(None).await.unwrap();
    assert_eq!(status(&runtime).await, ProjectionStatus::Ready);
}

#[tokio::test]
async fn manifest_can_say_that_one_change_of_a_reducer_keeps_its_meaning() {
    let runtime = shop_with_one_gift().await;
    let refused = runtime
        .deploy(shop("", &[CHANGE_REDUCER]))
        .await
        .unwrap_err();
    let lines = &refused.message()[refused.message().find("[actors.").unwrap()..];
    runtime
        .deploy(shop(lines, &[CHANGE_REDUCER]))
        .await
        .unwrap();
    assert_eq!(status(&runtime).await, ProjectionStatus::Ready);

    // The line does not cover the next change, but it does cover a rollback of its own.
    let error = runtime
        .deploy(shop(lines, &[CHANGE_ELSEWHERE]))
        .await
        .unwrap_err();
    assert_eq!(error.code(), "conflict");
    runtime.app("shop").roll_back(None).await.unwrap();
}
