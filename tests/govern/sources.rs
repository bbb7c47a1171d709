//! Schedules, subscriptions, webhooks and notifications.

use ring::hmac;
use torpor_runtime::Delivery;

use super::*;

pub const SECRET: &str = "a secret, not base64";

fn schedule(more: &str) -> String {
    format!("[schedules.tick]\nstart = 'job/script'\n{more}")
}

/// The minutes after the clock's start for which runs were started, the oldest first.
async fn firings(runtime: &TestRuntime) -> Vec<u64> {
    runtime.settle().await;
    let mut minutes = Vec::new();
    for started in list(runtime, RunFilter::default().principal("schedule:tick")).await {
        let at: torpor_runtime::Timestamp = serde_json::from_value(json!(
            app(runtime).why(&started.id).await.unwrap()[1].detail
        ))
        .unwrap();
        minutes.push((at.unix_ms() - 1_893_456_000_000) / 60_000);
    }
    minutes.sort();
    minutes
}

#[tokio::test]
async fn a_schedule_starts_one_run_for_each_firing_across_restarts_and_deployments() {
    let manifest = schedule("cron = '30 1 * * *'\ntime_zone = 'Europe/Berlin'\npayload.ops = []");
    let mut runtime = start(&manifest).await;
    for day in 0..3 {
        runtime.advance(HOUR / 2).await;
        runtime.restart().await.unwrap();
        runtime
            .deploy(probe(&format!("{manifest}\n# {day}")))
            .await
            .unwrap();
        runtime.advance(23 * HOUR + HOUR / 2).await;
    }
    runtime.deploy(probe("")).await.unwrap();
    runtime.advance(48 * HOUR).await;
    assert_eq!(firings(&runtime).await, [30, 1470, 2910]);
}

#[tokio::test]
async fn missed_and_overlapping_firings_follow_their_policies() {
    for (policy, expected) in [
        ("skip", &[240][..]),
        ("latest", &[180, 240]),
        ("all", &[60, 120, 180, 240]),
    ] {
        let mut runtime = start(&schedule(&format!(
            "every = '1h'\npayload.ops = []\nmissed = '{policy}'"
        )))
        .await;
        runtime.settle().await;
        runtime.restart_after(3 * HOUR + HOUR / 2).await.unwrap();
        runtime.advance(HOUR).await;
        assert_eq!(firings(&runtime).await, expected, "{policy}");
    }
    for (policy, expected) in [
        ("skip", &[1, 3, 5][..]),
        ("wait", &[1, 2, 4, 5]),
        ("allow", &[1, 2, 3, 4, 5]),
    ] {
        let runtime = start(&schedule(&format!(
            "every = '1m'\npayload.ops = [{{sleep = 90000}}]\noverlap = '{policy}'"
        )))
        .await;
        runtime.advance(340 * SECOND).await;
        assert_eq!(firings(&runtime).await, expected, "{policy}");
    }
}

#[tokio::test]
async fn a_subscription_starts_a_run_for_each_message_that_fits_its_schema() {
    let runtime = start(
        "[subscriptions.orders]\n\
         topic = 'orders'\n\
         start = 'job/script'\n\
         schema = { required = ['id'] }\n\
         actor = 'payload.id'\n\
         with.ops = \"[{'bump': event.id}]\"",
    )
    .await;
    for payload in [json!({"id": 7}), json!({"other": 1}), json!({"id": "x"})] {
        app(&runtime).topic("orders").emit(payload).await.unwrap();
    }
    let rejected = audited(&runtime, "run.start").await;
    assert_eq!(rejected.len(), 1);
    assert_eq!(rejected[0]["details"]["occasion"], "orders#2");
    let mut names: Vec<_> = list(&runtime, RunFilter::default().status(Status::Completed))
        .await
        .into_iter()
        .map(|run| run.name)
        .collect();
    names.sort();
    assert_eq!(names, ["7", "x"]);
    let error = app(&runtime)
        .fire_json("orders", "{}", None)
        .await
        .unwrap_err();
    assert_eq!(error.field(), Some("/id"));
}

pub fn signed(scheme: &str, id: &str, seconds: u64, body: &str) -> http::HeaderMap {
    let tag = |before: String| {
        hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()),
            (before + body).as_bytes(),
        )
    };
    let headers = match scheme {
        "standard" => {
            let tag = base64::Engine::encode(
                &base64::prelude::BASE64_STANDARD,
                tag(format!("{id}.{seconds}.")),
            );
            vec![
                ("webhook-id", id.into()),
                ("webhook-timestamp", seconds.to_string()),
                ("webhook-signature", format!("v1,AAAA v1,{tag}")),
            ]
        }
        "github" => vec![
            ("x-github-delivery", id.into()),
            (
                "x-hub-signature-256",
                format!("sha256={}", hex::encode(tag(String::new()))),
            ),
        ],
        "stripe" => {
            vec![(
                "stripe-signature",
                format!(
                    "t={seconds},v0=00,v1={}",
                    hex::encode(tag(format!("{seconds}.")))
                ),
            )]
        }
        _ => vec![
            ("x-slack-request-timestamp", seconds.to_string()),
            (
                "x-slack-signature",
                format!("v0={}", hex::encode(tag(format!("v0:{seconds}:")))),
            ),
        ],
    };
    let kind = if body.starts_with('{') {
        "application/json"
    } else {
        "application/x-www-form-urlencoded"
    };
    headers
        .into_iter()
        .chain([("content-type", kind.into())])
        .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
        .collect()
}

#[tokio::test]
async fn each_scheme_signs_the_raw_bytes_and_a_delivery_starts_one_run() {
    for scheme in ["standard", "github", "stripe", "slack"] {
        let table = format!(
            "[webhooks.in]\n\
             scheme = '{scheme}'\n\
             secret = 'hook'\n\
             start = 'job/script'\n\
             schema.required = ['text']\n\
             actor = 'payload.text'\n\
             with.ops = '[]'"
        );
        let runtime = start_with(builder().secret("probe", "hook", SECRET), probe(&table)).await;
        let now = runtime.now().unix_ms() / 1000;
        let deliver = async |id: &str, at, signed_body: &str, body: &str| {
            let delivery = app(&runtime)
                .receive_webhook("in", &signed(scheme, id, at, signed_body), body.as_bytes())
                .await?;
            let Delivery::Run(id) = delivery else {
                panic!("{delivery:?}")
            };
            Ok::<_, Error>(info(&runtime, &id).await)
        };
        let json = "{ \"id\" :\"e1\",\t\"event_id\": \"e1\",\r\n \"text\":\"Zoë 😀\"  }";
        let form = "id=e2&event_id=e2&text=a+b%26%C3%AB";
        let first = deliver("e1", now, json, json).await.unwrap();
        assert_eq!(first.name, "Zoë 😀", "{scheme}");
        assert_eq!(first.principal, "webhook:in", "{scheme}");
        assert_eq!(
            deliver("e1", now - 299, json, json).await.unwrap().id,
            first.id
        );
        assert_eq!(deliver("e2", now, form, form).await.unwrap().name, "a b&ë");
        let error = deliver("e3", now, json, &json.replace('\t', " "))
            .await
            .unwrap_err();
        assert_error(&error, "unauthorized", &["signature"]);
        // GitHub signs no time.
        assert_eq!(
            deliver("e1", now - 301, json, json).await.is_ok(),
            scheme == "github"
        );
        assert_eq!(
            deliver("e4", now, "{}", "{}").await.unwrap_err().field(),
            Some("/text")
        );
        assert_eq!(list(&runtime, RunFilter::default()).await.len(), 2);

        let hello = r#"{"type":"url_verification","challenge":"abc"}"#;
        let answer = app(&runtime)
            .receive_webhook("in", &signed(scheme, "e5", now, hello), hello.as_bytes())
            .await;
        assert_eq!(
            matches!(answer, Ok(Delivery::Challenge(text)) if text == "abc"),
            scheme == "slack"
        );
    }
}

#[tokio::test]
async fn sources_that_could_never_work_are_refused_at_their_line() {
    let runtime = start("").await;
    for (more, part) in [
        ("cron = '0 25 * * *'\npayload.ops = []", "torpor.toml:3"),
        ("cron = '0 9 * * *'\ntime_zone = 'Mars/Base'", "time zone"),
        ("every = '1h'\ncron = '* * * * *'", "or else `every`"),
        ("every = '1h'", "\"ops\" is a required"),
        (
            "every = '1h'\npayload.ops = []\nactor = 'main'",
            "needs quotes",
        ),
        ("every = '1h'\ntopic = 't'", "unknown field"),
    ] {
        let error = runtime.deploy(probe(&schedule(more))).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &[part]);
    }
}

#[tokio::test]
async fn reviewers_are_notified_until_it_is_taken_and_slack_gets_plain_text() {
    let mock = crate::runs::flaky(2).await;
    let table = |name, more| {
        format!(
            "[notifications.{name}]\nurl = '{}/{name}'\nsecret = 'hook'\n{more}\n",
            mock.url
        )
    };
    let manifest = table("flaky", "") + &table("slack", "format = 'slack'");
    let mut runtime = start_with(builder().secret("probe", "hook", SECRET), probe(&manifest)).await;
    runtime
        .probe("agent", "<!channel>")
        .start("ask-leave", ())
        .await
        .unwrap();
    runtime.settle().await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    let (standard, slack): (Vec<_>, Vec<_>) = mock
        .requests()
        .into_iter()
        .partition(|request| request.uri() == "/flaky");
    assert_eq!((standard.len(), slack.len()), (3, 1));
    let last = standard[2].headers();
    let body = str::from_utf8(standard[2].body()).unwrap();
    let expected = signed(
        "standard",
        last["webhook-id"].to_str().unwrap(),
        last["webhook-timestamp"].to_str().unwrap().parse().unwrap(),
        body,
    );
    assert!(
        expected["webhook-signature"]
            .as_bytes()
            .ends_with(last["webhook-signature"].as_bytes())
    );
    assert_eq!(&last["webhook-id"], &standard[0].headers()["webhook-id"]);
    assert_eq!(
        serde_json::from_str::<Value>(body).unwrap()["data"]["subject"],
        json!({"cents": 5})
    );
    assert!(
        serde_json::from_slice::<Value>(slack[0].body()).unwrap()["text"]
            .as_str()
            .unwrap()
            .contains("agent/&lt;!channel&gt;")
    );
}
