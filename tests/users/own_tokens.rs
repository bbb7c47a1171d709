//! The tokens that an app issues itself.

use super::*;

#[tokio::test]
async fn own_token_needs_no_secret_and_outlasts_deployments_and_restarts() {
    let mut runtime = start(GUESTS).await;
    let app = runtime.app("probe");
    let options = UserTokenOptions::default()
        .claim("plan", "pro")
        .lifetime(HOUR);
    let issued = app.issue_user_token(options.clone()).await.unwrap();
    let other = app.issue_user_token(options).await.unwrap();
    assert_ne!(issued.user, other.user);
    assert_eq!(issued.cookie, None);
    drop(app);

    runtime
        .deploy(probe(&format!("{GUESTS}cookie = 's'")))
        .await
        .unwrap();
    runtime.restart().await.unwrap();
    let user = verify(&runtime, &issued.token).await.unwrap();
    assert_eq!(user.id, issued.user);
    assert_eq!(user.claims["plan"], "pro");
    assert_eq!(user.expires_at, issued.expires_at);
    runtime.jump(HOUR);
    assert_refused(&runtime, &issued.token, "has expired").await;
}

#[tokio::test]
async fn own_token_is_for_no_other_app_even_of_the_same_name_and_master_key() {
    let start = async || start_with(builder().master_key(MASTER_KEY), probe(GUESTS)).await;
    let runtime = start().await;
    let app = runtime.app("probe");
    let issued = app.issue_user_token(Default::default()).await.unwrap();
    assert_refused(&start().await, &issued.token, "not signed").await;

    let neighbour = Bundle::new("neighbour", GUESTS)
        .component("build/app.wasm", component("tests/guests/probe"));
    runtime.deploy(neighbour).await.unwrap();
    let neighbour = runtime.app("neighbour");
    let error = neighbour
        .verify_user_token(&issued.token)
        .await
        .unwrap_err();
    assert_error(&error, "unauthorized", &["not signed"]);

    verify(&runtime, &issued.token).await.unwrap();
    app.delete().await.unwrap();
    runtime.deploy(probe(GUESTS)).await.unwrap();
    assert_refused(&runtime, &issued.token, "not signed").await;
}

#[tokio::test]
async fn options_of_a_token_are_checked() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let error = app.issue_user_token(Default::default()).await.unwrap_err();
    assert_error(&error, "forbidden", &["own = true"]);

    let two = format!("{GUESTS}cookie = 's'\n[users.staff]\nown = true");
    runtime.deploy(probe(&two)).await.unwrap();
    let guest = || UserTokenOptions::default().issuer("guest");
    for (options, code, fault) in [
        (
            UserTokenOptions::default(),
            "invalid_request",
            "`guest`, `staff`",
        ),
        (guest().subject(""), "invalid_request", "a subject has"),
        (guest().claim("exp", 1), "invalid_request", "claim `exp`"),
        (
            guest().lifetime(Duration::MAX),
            "invalid_request",
            "400 days",
        ),
        (
            guest().claim("a", "a".repeat(4000)),
            "limit_exceeded",
            "smaller claims",
        ),
    ] {
        let error = app.issue_user_token(options).await.expect_err(fault);
        assert_error(&error, code, &[fault]);
    }
    let staff = UserTokenOptions::default().issuer("staff").subject("ann");
    let issued = app.issue_user_token(staff).await.unwrap();
    assert_eq!(
        verify(&runtime, &issued.token).await.unwrap().id,
        "staff:ann"
    );
}
