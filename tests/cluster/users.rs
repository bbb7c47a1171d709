//! An end user can come to any node.

use torpor_runtime::{Runtime, api};

use super::*;
use crate::users::signed_in;

async fn node(database: &Database, data: &std::path::Path) -> Runtime {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let builder = Runtime::builder()
        .code_cache(code_cache())
        .postgres(&database.url)
        .master_key(MASTER_KEY)
        .lease(60 * SECOND)
        .advertise(format!("http://{}", listener.local_addr().unwrap()));
    let runtime = builder.open(data).await.unwrap();
    let access = api::Access::token(TOKEN).unwrap();
    let never = std::future::pending();
    tokio::spawn(api::serve(runtime.clone(), listener, access, never, SECOND));
    runtime
}

#[tokio::test(flavor = "multi_thread")]
async fn token_of_one_node_holds_on_another_and_either_takes_a_users_decision() {
    let database = Database::start();
    let dir = tempfile::tempdir().unwrap();
    let first = node(&database, &dir.path().join("0")).await;
    let second = node(&database, &dir.path().join("1")).await;
    first
        .deploy(probe("[users.guest]\nown = true"))
        .await
        .unwrap();
    let apps = [first.app("probe"), second.app("probe")];
    let issued = apps[0].issue_user_token(Default::default()).await.unwrap();
    let user = apps[1].verify_user_token(&issued.token).await.unwrap();
    let handles = apps.each_ref().map(|app| app.for_user(Some(&user)));
    let stranger = signed_in(&apps[1], "stranger").await;

    // A run has one owner, so one of its two decisions is made through the other node.
    for order in [[0, 1], [1, 0]] {
        let run = handles[0]
            .actor("usher", "a")
            .start("ask-twice", ())
            .await
            .unwrap();
        for handle in order.map(|number| &handles[number]) {
            let open = async || handle.approvals(&Paging::default()).await.unwrap().items;
            eventually("the run asks", async || !open().await.is_empty()).await;
            let approval = open().await.remove(0);
            let refused = stranger.approve(&approval.id, "").await.unwrap_err();
            assert_eq!(refused.kind(), ErrorKind::NotFound);
            handle.approve(&approval.id, "").await.unwrap();
        }
        let decision: Value = run.output().await.unwrap();
        assert_eq!(decision["by"], format!("user:{}", user.id));
    }
    for runtime in [first, second] {
        runtime.shutdown(SECOND).await.unwrap();
    }
}
