//! Fetching, caching and rotating an issuer's keys.

use futures_util::future::join_all;

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test]
async fn new_key_is_fetched_when_a_token_names_it_and_a_withdrawn_one_stops_working() {
    let old = Key::new("old");
    let new = Key::new("new");
    let issuer = Issuer::start(vec![old.jwk()]).await;
    let runtime = start(&issuer.table("id")).await;
    let claims = issuer.claims(&runtime);
    let old_token = old.sign(&claims);
    for user in join_all((0..20).map(|_| verify(&runtime, &old_token))).await {
        assert_eq!(user.unwrap().id, "id:ann");
    }
    assert_eq!(issuer.key_fetches(), 1);

    runtime.jump(MINUTE);
    issuer.publish(Some(vec![old.jwk(), new.jwk()]));
    verify(&runtime, &new.sign(&claims)).await.unwrap();
    verify(&runtime, &old_token).await.unwrap();
    assert_eq!(issuer.key_fetches(), 2);

    issuer.publish(Some(vec![new.jwk()]));
    runtime.jump(10 * MINUTE);
    assert_refused(&runtime, &old_token, "not signed").await;
    verify(&runtime, &new.sign(&claims)).await.unwrap();
    assert_eq!(issuer.key_fetches(), 3);
}

#[tokio::test]
async fn unknown_key_ids_cause_one_fetch_in_ten_seconds() {
    let issuer = Issuer::start(vec![Key::new("real").jwk()]).await;
    let runtime = start(&issuer.table("id")).await;
    let claims = issuer.claims(&runtime);
    for round in 1..=3 {
        for number in 0..20 {
            let token = Key::new(&format!("{round}-{number}")).sign(&claims);
            assert_refused(&runtime, &token, "not signed").await;
        }
        assert_eq!(issuer.key_fetches(), round);
        runtime.jump(10 * SECOND);
    }
}

#[tokio::test]
async fn keys_serve_for_a_day_while_their_issuer_is_down() {
    let key = Key::new("one");
    let issuer = Issuer::start(vec![key.jwk()]).await;
    let runtime = start(&issuer.table("id")).await;
    let token = key.sign(&issuer.claims(&runtime));
    verify(&runtime, &token).await.unwrap();
    issuer.publish(None);
    runtime.jump(23 * HOUR);
    verify(&runtime, &token).await.unwrap();
    assert_eq!(logged(&runtime, "answered with 500"), 1);

    runtime.jump(HOUR);
    let error = verify(&runtime, &token).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(!error.message().contains(&issuer.mock.url), "{error}");
    issuer.publish(Some(vec![key.jwk()]));
    runtime.jump(10 * SECOND);
    verify(&runtime, &token).await.unwrap();
}

#[tokio::test]
async fn key_that_is_for_another_use_or_algorithm_verifies_nothing() {
    let key = Key::new("one");
    let mut published = Vec::new();
    for (name, value) in [
        ("use", json!("enc")),
        ("alg", json!("ES384")),
        ("key_ops", json!(["encrypt"])),
    ] {
        let mut jwk = key.jwk();
        jwk[name] = value;
        published.push(jwk);
    }
    let issuer = Issuer::start(published).await;
    let runtime = start(&issuer.table("id")).await;
    assert_refused(&runtime, &key.sign(&issuer.claims(&runtime)), "not signed").await;
}

#[tokio::test]
async fn discovery_must_name_its_issuer_and_leads_only_where_the_manifest_allows() {
    let key = Key::new("one");
    let elsewhere = Issuer::start(vec![key.jwk()]).await;
    let keys_url = format!("{}/keys", elsewhere.mock.url);
    let front = Mock::start(move |request| {
        let url = format!("http://{}", request.headers()["host"].to_str().unwrap());
        if request.uri().path().starts_with("/huge") {
            return Reply::Text(" ".repeat(300 << 10));
        }
        Reply::Text(json!({"issuer": url, "jwks_uri": keys_url}).to_string())
    });
    let front = front.await;
    let runtime = start("").await;
    let attempt = async |path: &str, more: &str| {
        let iss = format!("{}{path}", front.url);
        let moved = format!("moved_from = ['{0}', '{0}/tenant']", front.url);
        let table = format!("[users.id]\nissuer = '{iss}'\naudience = 'shop'\n{moved}\n{more}");
        runtime.deploy(probe(&table)).await.unwrap();
        let mut claims = elsewhere.claims(&runtime);
        claims["iss"] = json!(iss);
        verify(&runtime, &key.sign(&claims)).await
    };
    let egress = format!("egress = ['{}']", elsewhere.mock.url);
    for (path, more, cause) in [
        ("", "", "`users.id` may not reach"),
        ("/tenant", egress.as_str(), "must be exactly that"),
        ("/huge", egress.as_str(), "cannot be read"),
    ] {
        let error = attempt(path, more).await.expect_err(cause);
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert_eq!(logged(&runtime, cause), 1, "{cause}");
    }
    assert_eq!(elsewhere.mock.connections(), 0);
    attempt("", &egress).await.unwrap();
}
