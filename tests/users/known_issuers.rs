//! A table of users that is pointed at another issuer.

use super::*;

fn table(name: &str, host: &str, more: &str) -> String {
    format!("[users.{name}]\nissuer = 'https://{host}'\naudience = 'shop'\n{more}\n")
}

async fn assert_conflict(runtime: &TestRuntime, manifest: &str, last: &str) {
    let error = runtime.deploy(probe(manifest)).await.expect_err(manifest);
    let remedy = format!("moved_from = [\"{last}\"]");
    assert_error(&error, "conflict", &[remedy.as_str()]);
}

#[tokio::test]
async fn table_gets_another_issuer_only_if_the_manifest_says_that_it_has_moved() {
    let runtime = start(&table("id", "a.example", "")).await;
    let other = table("id", "b.example", "");
    assert_conflict(&runtime, &other, "https://a.example").await;
    assert_conflict(&runtime, "[users.id]\nown = true", "https://a.example").await;

    // The users' data outlasts their table, and so does its issuer.
    let renamed = table("new", "b.example", "");
    runtime.deploy(probe(&renamed)).await.unwrap();
    assert_conflict(&runtime, &other, "https://a.example").await;

    let from_a = "moved_from = ['https://a.example']";
    let moved = table("id", "b.example", from_a);
    runtime.deploy(probe(&moved)).await.unwrap();
    let with_stale_line = table("id", "c.example", from_a);
    assert_conflict(&runtime, &with_stale_line, "https://b.example").await;
    runtime.app("probe").roll_back(Some(1)).await.unwrap();
    runtime.deploy(probe(&other)).await.unwrap();
}

#[tokio::test]
async fn variable_cannot_give_a_table_another_issuer() {
    let users = table("id", "{vars.host}", "");
    let manifest = format!("[vars]\nhost = 'a.example'\n{users}");
    let runtime = start(&manifest).await;
    let changed = probe(&manifest).var("host", "b.example");
    let error = runtime.deploy(changed).await.unwrap_err();
    assert_error(&error, "conflict", &["now has https://b.example"]);
}
