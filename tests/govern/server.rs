//! Governance on the real binary.

use std::collections::BTreeMap;

use super::*;

const SECRET: &str = "whsec_c2VjcmV0LW9mLXRoZS1zaG9wLTEyMzQ1";

/// The example, with deliveries that PyPI's `standardwebhooks` signs and verifies.
#[tokio::test(flavor = "multi_thread")]
async fn a_signed_webhook_starts_the_refund_flow_and_a_reviewer_decides_it() {
    let fair = |asked: &model::ModelRequest| {
        asked.answer(&model::says(json!({"fair": true, "note": "It broke."})))
    };
    let provider = model::start(fair).await;
    let outside = Mock::echo().await;
    let dir = tempfile::tempdir().unwrap();
    let vars = [
        format!("model_url={}/v1", provider.url),
        format!("provider_url={}", outside.url),
        format!("reviewers_url={}/slack", outside.url),
    ];
    let app = built("examples/refunds");
    let mut command = Server::command(
        dir.path(),
        &[
            "--app",
            app.to_str().unwrap(),
            "--var",
            &vars[0],
            "--var",
            &vars[1],
            "--var",
            &vars[2],
        ],
    );
    let server = Server::spawn(
        command
            .env("TORPOR_SECRET_REFUNDS__SHOP_WEBHOOK", SECRET)
            .env("TORPOR_SECRET_REFUNDS__REVIEWERS_WEBHOOK", SECRET),
    );
    let deliver = async |id: &str, cents: u64| {
        let data = json!({"order": id, "cents": cents, "reason": "Kaputt, größtenteils"});
        let body = json!({"type": "refund.requested", "data": data}).to_string();
        let headers: BTreeMap<String, String> =
            serde_json::from_value(peer_output("webhooks.py", &["sign", SECRET, &body, id]).await)
                .unwrap();
        let url = format!("{}/v1/apps/refunds/webhooks/requested", server.url);
        let mut request = server.http.post(url).body(body);
        for (name, value) in &headers {
            request = request.header(name, value);
        }
        Client::answer(request).await.unwrap()
    };
    let start = async |id, cents| {
        format!(
            "refunds/{}",
            deliver(id, cents).await.1["run"].as_str().unwrap()
        )
    };
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap();

    let small = start("o1", 900).await;
    assert_eq!(
        cli(&["runs", "wait", &small]),
        r#"{"message":null,"refunded":true}"#
    );
    assert_eq!(start("o1", 900).await, small.clone());
    let (status, problem) = deliver("o0", 0).await;
    assert_eq!((status, &problem["field"]), (400, &json!("/cents")));
    for (order, action, requests, expected) in [
        ("o2", "reject", 2, "We cannot refund order o2: because"),
        ("o3", "approve", 3, r#""refunded":true"#),
    ] {
        let large = start(order, 90_000).await;
        outside.wait_for(requests).await;
        let notification = &outside.requests()[requests - 1];
        let headers: Value = notification
            .headers()
            .iter()
            .map(|(name, value)| (name.as_str(), value.to_str().unwrap()))
            .collect();
        let read = peer_output(
            "webhooks.py",
            &[
                "verify",
                SECRET,
                str::from_utf8(notification.body()).unwrap(),
                &headers.to_string(),
            ],
        )
        .await;
        let approval = read["text"]
            .as_str()
            .unwrap()
            .split("approve ")
            .nth(1)
            .unwrap()
            .split('`')
            .next()
            .unwrap();
        cli(&["approvals", action, approval, "-m", "because"]);
        assert!(cli(&["runs", "wait", &large]).contains(expected));
    }
    assert_eq!(
        cli(&[
            "runs",
            "wait",
            &cli(&["sources", "fire", "refunds/nightly"])
        ]),
        "90900"
    );

    for (arguments, part) in [
        (&["runs", "nodes", &small][..], "skipped"),
        (&["runs", "report", &small], "\"outcome\": \"completed\""),
        (&["runs", "artifact", &small], "digest"),
        (&["runs", "evaluations", &small], "allow"),
        (&["why", &small], "webhook:requested"),
        (&["sources", "list", "refunds"], "Europe/Berlin"),
        (&["costs", "refunds", "--by", "model"], "main"),
        (&["run-events", "refunds"], "close-day"),
        (&["world", "refunds"], "edges"),
        (
            &["control", "dark-launch", "refunds", "17"],
            "16        17       true",
        ),
        (
            &["control", "dark-launch", "refunds", "16"],
            "16        16       false",
        ),
        (&["control", "dark-launch", "refunds/refund", "5"], "is set"),
        (&["run", "refunds/desk/a/b", "close-day"], "0"),
        (&["control", "kill", "refunds/desk/a/b"], "denied"),
        (
            &[
                "settings",
                "refunds",
                "retention=30d",
                "max_parallel_runs=9",
            ],
            "desk/a/b",
        ),
        (&["audit", "list", "refunds"], "settings.change"),
        (
            &[
                "runs",
                "list",
                "refunds",
                "--principal",
                "webhook:requested",
            ],
            "assess",
        ),
        (&["whoami"], "admin"),
    ] {
        let printed = cli(arguments);
        assert!(printed.contains(part), "{arguments:?} printed {printed}");
    }
    let (status, problem) = deliver("o4", 1).await;
    assert_eq!(status, 403);
    assert_eq!(problem["code"], "dark_launch_excluded");
    assert!(cli(&["incidents", "refunds"]).contains("policy_violation"));
}

#[tokio::test(flavor = "multi_thread")]
async fn after_kills_under_load_each_ended_run_has_one_report_and_one_entry_and_the_count_is_right()
{
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let data = dir.path().join("data");
    for _ in 0..3 {
        let server = Server::start(&data, &["--app", &app]);
        let started = std::sync::Arc::new(tokio::sync::Semaphore::new(0));
        let clients = (0..16).map(|client| {
            let server = server.client.clone();
            let started = started.clone();
            let ops = if client % 4 == 0 {
                waits()
            } else {
                json!([{"step": "s"}])
            };
            tokio::spawn(async move {
                while server
                    .try_post("probe/actors/job/a/runs/script", json!({"ops": ops}))
                    .await
                    .is_ok()
                {
                    started.add_permits(1);
                }
            })
        });
        let clients: Vec<_> = clients.collect();
        drop(started.acquire_many(100).await);
        drop(server);
        futures_util::future::join_all(clients).await;
    }
    let server = Server::start(&data, &[]);
    let runs = |more: &[&str]| {
        let list = ["runs", "list", "probe", "--limit", "99999", "--json"];
        let printed = server.cli(&[&list[..], more].concat()).unwrap();
        let page: Value = serde_json::from_str(&printed).unwrap();
        page["items"].as_array().unwrap().clone()
    };
    eventually("all that can end has", async || {
        runs(&["--active"])
            .iter()
            .all(|run| run["status"] == "suspended")
    })
    .await;
    let active = runs(&["--active"]).len();
    let ended = runs(&["--status", "completed"]);
    eventually("the count is right", async || {
        server.get("probe/spending").await.1["active_runs"] == active
    })
    .await;
    for run in &ended {
        let (_, answer) = server
            .get(&format!(
                "probe/runs/{}/report",
                run["id"].as_str().unwrap()
            ))
            .await;
        assert_eq!(answer["steps"], 1);
        server
            .get(&format!("probe/runs/{}", run["id"].as_str().unwrap()))
            .await;
    }
    let export = server.cli(&["audit", "export", "probe"]).unwrap();
    assert!(ended.len() > 100);
    assert!(
        ended
            .iter()
            .all(|run| export.matches(run["id"].as_str().unwrap()).count() == 1)
    );
    assert_eq!(export.matches("run.end").count(), ended.len());
    assert_eq!(
        server.get("probe/audit/check").await.1["fault"],
        Value::Null
    );
}
