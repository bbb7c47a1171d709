//! What a release stored is enough to delete an actor for good.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn actors_that_followed_topics_in_each_release_unfollow_when_they_are_deleted() {
    for stored in releases().iter().map(|release| unpack(release)) {
        let outside = Outside::start().await;
        let runtime = TestRuntime::start_in(outside.builder(), stored.path().join("data"))
            .await
            .unwrap();
        // The first actor has had messages of its topic, and the second none yet.
        for (name, topic) in [("c", "news"), ("many-99", "wide")] {
            let followers = async || {
                runtime
                    .app("probe")
                    .topic(topic)
                    .info()
                    .await
                    .unwrap()
                    .followers
            };
            let before = followers().await;
            runtime.probe("peer", name).delete().await.unwrap();
            assert_eq!(followers().await, before - 1);
        }
    }
}
