//! Which tokens are accepted.

use super::issuer::{base64, hs256, token};
use super::*;

const EXAMPLE: &str = "[users.id]\nissuer = 'https://id.example'\naudience = 'shop'\n";

/// The claims with one changed, or with `null` left out.
fn with(claims: &Value, name: &str, value: Value) -> Value {
    let mut changed = claims.as_object().unwrap().clone();
    changed.insert(name.into(), value);
    changed.retain(|_, value| !value.is_null());
    changed.into()
}

#[tokio::test]
async fn token_needs_the_right_signature_algorithm_issuer_audience_and_times() {
    let key = Key::new("one");
    let shared = json!({"kty": "oct", "k": base64("a secret that was published by mistake")});
    let issuer = Issuer::start(vec![json!({"kty": "new"}), shared, key.jwk()]).await;
    let runtime = start(&issuer.table("id")).await;
    let now = now_in_seconds(&runtime);
    let claims = with(&issuer.claims(&runtime), "plan", json!("pro"));
    let user = verify(&runtime, &key.sign(&claims)).await.unwrap();
    assert_eq!(
        [&user.id, &user.issuer, &user.subject],
        ["id:ann", "id", "ann"]
    );
    assert_eq!(user.claims, claims);
    for (name, value) in [("aud", json!(["other", "shop"])), ("nbf", json!(now + 30))] {
        let token = key.sign(&with(&claims, name, value));
        verify(&runtime, &token).await.expect(name);
    }

    for (name, value, fault) in [
        ("exp", json!(now), "has expired"),
        ("exp", json!(null), "`exp`"),
        ("exp", json!("never"), "`exp`"),
        ("nbf", json!(now + 3600), "not valid yet"),
        ("nbf", json!("9999999999"), "not valid yet"),
        ("aud", json!("other"), "another audience"),
        ("aud", json!([]), "another audience"),
        ("aud", json!(null), "`aud`"),
        ("iss", json!("https://other.example"), "does not accept"),
        ("iss", json!(null), "names no issuer"),
        ("sub", json!(null), "`sub`"),
        ("sub", json!(7), "`sub`"),
        ("sub", json!(""), "subject"),
        ("sub", json!("a\0b"), "subject"),
        ("sub", json!("a".repeat(256)), "subject"),
        ("more", json!("a".repeat(9000)), "8 KiB"),
    ] {
        assert_refused(&runtime, &key.sign(&with(&claims, name, value)), fault).await;
    }

    let good = key.sign(&claims);
    let parts: Vec<&str> = good.split('.').collect();
    let as_bob = base64(with(&claims, "sub", json!("bob")).to_string());
    let other = Key::new("one");
    let own_key = json!({"alg": "ES256", "jwk": other.jwk(), "jku": issuer.mock.url});
    let critical = json!({"alg": "ES256", "crit": ["new"], "new": 1});
    for (token, fault) in [
        (
            token(&json!({"alg": "none"}), &claims, |_| Vec::new()),
            "known algorithm",
        ),
        (format!("{}.{}.", parts[0], parts[1]), "not signed"),
        (format!("{}.{as_bob}.{}", parts[0], parts[2]), "not signed"),
        (other.sign(&claims), "not signed"),
        (other.sign_with(&own_key, &claims), "not signed"),
        (
            key.sign_with(&json!({"alg": "ES384"}), &claims),
            "not signed",
        ),
        (key.sign_with(&critical, &claims), "malformed"),
        (hs256(key.public_bytes(), &claims), "not signed"),
        (
            hs256("a secret that was published by mistake", &claims),
            "not signed",
        ),
        (String::new(), "not a JWT"),
        ("a.b.c.d".into(), "not a JWT"),
    ] {
        assert_refused(&runtime, &token, fault).await;
    }

    runtime.jump(7 * 24 * HOUR);
    assert_refused(&runtime, &good, "has expired").await;
}

#[tokio::test]
async fn each_algorithm_verifies_with_a_public_key_and_with_a_published_one() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("signed.json")).unwrap();
    let text = |case: &Value, name: &str| case[name].as_str().unwrap().to_owned();
    let pems: String = cases.iter().map(|case| text(case, "pem")).collect();
    let public_key = format!("public_key = '''\n{}'''\n", pems.replace('\n', "\n    "));
    let issuer = Issuer::start(cases.iter().map(|case| case["jwk"].clone()).collect()).await;
    let jwks_url = format!("jwks_url = '{}/keys'\n", issuer.mock.url);
    let runtime = start("").await;
    for keys in [&public_key, &jwks_url] {
        runtime
            .deploy(probe(&format!("{EXAMPLE}{keys}")))
            .await
            .unwrap();
        for case in &cases {
            let token = text(case, "token");
            let algorithm = text(case, "alg");
            let user = verify(&runtime, &token).await.expect(&algorithm);
            assert_eq!(user.id, "id:ann");
            let (message, _) = token.rsplit_once('.').unwrap();
            let forged = format!("{message}.{}", base64([1; 64]));
            assert_refused(&runtime, &forged, "not signed").await;
        }
    }

    let narrowed = format!("{EXAMPLE}{public_key}algorithms = ['RS256']");
    runtime.deploy(probe(&narrowed)).await.unwrap();
    verify(&runtime, &text(&cases[0], "token")).await.unwrap();
    assert_refused(&runtime, &text(&cases[1], "token"), "does not accept").await;
}

#[tokio::test]
async fn shared_secret_must_be_long_and_can_be_replaced_without_a_gap() {
    let runtime = start(&format!("{EXAMPLE}secret = ['old', 'new']")).await;
    let app = runtime.app("probe");
    let exp = now_in_seconds(&runtime) + 60;
    let claims = json!({"iss": "https://id.example", "aud": "shop", "sub": "ann", "exp": exp});
    app.set_secret("old", "too-short", &[]).await.unwrap();
    let error = verify(&runtime, &hs256("too-short", &claims))
        .await
        .unwrap_err();
    assert_error(&error, "unavailable", &["the app's log"]);
    assert_eq!(logged(&runtime, "torpor secrets set probe/old"), 1);

    let secrets = [("old", "o".repeat(32)), ("new", "n".repeat(32))];
    for (name, value) in &secrets {
        app.set_secret(name, value, &[]).await.unwrap();
    }
    let [old, new] = secrets.map(|(_, value)| hs256(value, &claims));
    verify(&runtime, &old).await.unwrap();
    app.delete_secret("old").await.unwrap();
    assert_refused(&runtime, &old, "not signed").await;
    verify(&runtime, &new).await.unwrap();
}

#[tokio::test]
async fn issuers_cannot_speak_for_each_others_users_nor_a_user_be_an_operator() {
    let keys = [Key::new("k"), Key::new("k")];
    let first = Issuer::start(vec![keys[0].jwk()]).await;
    let second = Issuer::start(vec![keys[1].jwk()]).await;
    let runtime = start(&(first.table("first") + &second.table("second"))).await;
    let app = runtime.app("probe");
    let claims = with(&first.claims(&runtime), "sub", json!("admin"));
    assert_refused(&runtime, &keys[1].sign(&claims), "not signed").await;

    let mut principals = Vec::new();
    for (issuer, key) in [&first, &second].into_iter().zip(&keys) {
        let claims = with(&issuer.claims(&runtime), "sub", json!("admin"));
        let user = verify(&runtime, &key.sign(&claims)).await.unwrap();
        let usher = app.for_user(Some(&user)).actor("usher", "a");
        let run = usher.start("identify", ()).await.unwrap();
        principals.push(run.info().await.unwrap().principal);
    }
    assert_eq!(principals, ["user:first:admin", "user:second:admin"]);
    let grants = vec!["caller".parse().unwrap()];
    let error = app
        .create_token(&principals[0], grants, HOUR)
        .await
        .err()
        .unwrap();
    assert_error(&error, "invalid_request", &["without `:`"]);
}

#[tokio::test]
async fn table_is_checked_at_deployment() {
    let runtime = start("").await;
    let named = "issuer = 'https://id.example'\naudience = 'shop'\n";
    for (table, fault) in [
        (String::new(), "give the `issuer` and the `audience`"),
        (
            "issuer = 'https://id.example'".into(),
            "give the `issuer` and the `audience`",
        ),
        (
            "issuer = 'http://id.example'\naudience = 'a'".into(),
            "not an https URL",
        ),
        (
            "issuer = 'https://id.example'\naudience = ''".into(),
            "audience is empty",
        ),
        (format!("{named}own = true"), "keep only `cookie`"),
        (
            format!("{named}secret = 's'\npublic_key = 'k'"),
            "only one of",
        ),
        (format!("{named}public_key = 'k'"), "BEGIN PUBLIC KEY"),
        (
            format!("{named}algorithms = ['none']"),
            "`none` cannot be used",
        ),
        (
            format!("{named}algorithms = ['HS256']"),
            "a public key takes",
        ),
        (format!("{named}cookie = 'a b'"), "not a cookie's name"),
        (
            format!("{named}cookie = 'a'\ncookie_origins = ['*']"),
            "not an https URL",
        ),
        (
            format!("{named}[users.other]\n{named}"),
            "the same `issuer`",
        ),
    ] {
        let error = runtime
            .deploy(probe(&format!("[users.id]\n{table}")))
            .await
            .expect_err(fault);
        assert_error(&error, "invalid_manifest", &["torpor.toml:", fault]);
    }
}
