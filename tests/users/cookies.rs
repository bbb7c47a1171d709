//! Finding the token of a request, and the defence against other sites' requests.

use super::*;

const TABLE: &str = "cookie = 'session'\ncookie_origins = ['https://friend.example']";

/// The id of the user who makes a request to `shop.example`. Headers are lines of `name: value`.
async fn user_of(app: &App, method: &str, headers: &str) -> Result<Option<String>, Error> {
    let mut request = http::Request::builder()
        .method(method)
        .header("host", "shop.example");
    for (name, value) in headers.lines().filter_map(|line| line.split_once(": ")) {
        request = request.header(name, value.as_bytes());
    }
    let request = request.body(()).unwrap();
    let user = app
        .authenticate(request.method(), request.headers())
        .await?;
    Ok(user.map(|user| user.id))
}

async fn token_of(app: &App, subject: &str) -> String {
    let options = UserTokenOptions::default().subject(subject);
    app.issue_user_token(options).await.unwrap().token
}

#[tokio::test]
async fn cookie_counts_only_for_the_apps_own_pages_and_links_to_them() {
    let runtime = start(&format!("{GUESTS}{TABLE}")).await;
    let app = runtime.app("probe");
    let token = token_of(&app, "ann").await;
    for (method, headers, counts) in [
        ("POST", "", true),
        ("POST", "sec-fetch-site: same-origin", true),
        ("GET", "sec-fetch-site: none", true),
        ("POST", "origin: https://shop.example", true),
        (
            "GET",
            "upgrade: websocket\norigin: https://shop.example",
            true,
        ),
        (
            "GET",
            "sec-fetch-site: cross-site\nsec-fetch-dest: document",
            true,
        ),
        (
            "POST",
            "sec-fetch-site: cross-site\norigin: https://friend.example",
            true,
        ),
        (
            "POST",
            "sec-fetch-site: cross-site\nsec-fetch-dest: document",
            false,
        ),
        (
            "POST",
            "sec-fetch-site: same-site\norigin: https://a.shop.example",
            false,
        ),
        (
            "POST",
            "sec-fetch-site: cross-site\norigin: http://shop.example",
            false,
        ),
        (
            "GET",
            "sec-fetch-site: cross-site\nsec-fetch-dest: image",
            false,
        ),
        (
            "GET",
            "sec-fetch-site: cross-site\nsec-fetch-dest: iframe",
            false,
        ),
        (
            "GET",
            "upgrade: websocket\norigin: https://other.example",
            false,
        ),
        ("POST", "origin: https://shop.example:8443", false),
        (
            "POST",
            "origin: https://friend.example.other.example",
            false,
        ),
        ("POST", "origin: null", false),
    ] {
        let request = format!("cookie: naïve=é; session2=x; session={token}\n{headers}");
        let user = user_of(&app, method, &request).await.unwrap();
        assert_eq!(user.is_some(), counts, "{method} {headers}");
    }
}

#[tokio::test]
async fn bad_bearer_token_is_an_error_and_a_bad_cookie_is_nobody() {
    let runtime = start(&format!(
        "{GUESTS}cookie = 'session'\n[users.staff]\nown = true"
    ))
    .await;
    let app = runtime.app("probe");
    let issue = async |issuer: &str, subject: &str| {
        let options = UserTokenOptions::default().issuer(issuer).subject(subject);
        app.issue_user_token(options.lifetime(HOUR)).await.unwrap()
    };
    let issued = issue("guest", "ann").await;
    let ann = issued.token;
    let attributes = "Path=/; Max-Age=3600; HttpOnly; Secure; SameSite=Lax";
    assert_eq!(issued.cookie, Some(format!("session={ann}; {attributes}")));
    let bob = issue("staff", "bob").await.token;
    for (headers, expected) in [
        (String::new(), None),
        (
            format!("authorization: bearer {bob}\ncookie: session={ann}"),
            Some("staff:bob"),
        ),
        (
            format!("authorization: Bearer {bob}\nsec-fetch-site: cross-site"),
            Some("staff:bob"),
        ),
        (
            format!("authorization: Basic YTpi\ncookie: session={ann}"),
            Some("guest:ann"),
        ),
        ("cookie: session=stale".into(), None),
        (format!("cookie: session={bob}"), None),
        (
            format!("cookie: session={ann}\ncookie: session={ann}"),
            None,
        ),
    ] {
        let user = user_of(&app, "POST", &headers).await.unwrap();
        assert_eq!(user.as_deref(), expected, "{headers}");
    }
    let bad = format!("authorization: Bearer stale\ncookie: session={ann}");
    let error = user_of(&app, "GET", &bad).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unauthorized);

    // The header is then the handler's own business.
    runtime.deploy(probe("")).await.unwrap();
    assert_eq!(user_of(&app, "GET", &bad).await.unwrap(), None);
}
