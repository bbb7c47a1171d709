//! A customer who has used the app in every way. Each of the probe's classes does only some things,
//! so the customer has an actor of the same name in several of them.

use base64::prelude::{BASE64_STANDARD, Engine};
use torpor_runtime::{App, Grant, StartOptions};

use crate::govern::set;
use crate::support::*;

pub const NAME: &str = "Zq7Xv9Kw";
pub const DATA: &str = "Jp4Ym8Bd";
/// A part of the file that the customer's tool returns, and of no other.
pub const TOOL_FILE: &str = "Hn3Tf6Gc";
pub const CLASSES: [&str; 8] = [
    "store", "bell", "book", "peer", "job", "clerk", "memory", "spender",
];
/// The actor of this class has runs, and is evaluated by an actor of the class `agent`.
pub const SCORED: &str = "job";

pub struct Scene {
    provider: Mock,
    /// It refuses all requests, so what is sent to it stays pending.
    down: Mock,
    files: Mock,
}

pub fn token_for(grant: &str) -> Vec<Grant> {
    vec![grant.parse().unwrap()]
}

/// Decides the one open approval.
pub async fn approve(runtime: &TestRuntime, comment: &str) {
    runtime.settle().await;
    let app = runtime.app("probe");
    let open = app.approvals(&Paging::default()).await.unwrap().items;
    app.approve(&open[0].id, comment).await.unwrap();
}

/// A text that is too long for a log's entry, and so becomes an artifact.
pub fn long(text: &str) -> String {
    format!("{text}{}", "-".repeat(20_000))
}

fn file(content: String) -> Value {
    json!({"media_type": "text/plain", "data": BASE64_STANDARD.encode(content)})
}

impl Scene {
    pub async fn new() -> Self {
        let files = Mock::start(|_| {
            let response = http::Response::builder().header("content-type", "application/zip");
            Reply::Bytes(response.body(format!("PK\0{TOOL_FILE}").into()).unwrap())
        });
        Self {
            provider: model::start(model::follow_prompt).await,
            down: Mock::start(|_| Reply::Status(503)).await,
            files: files.await,
        }
    }

    pub fn manifest(&self) -> String {
        let provider = &self.provider.url;
        let down = &self.down.url;
        let files = &self.files.url;
        format!(
            "[models.main]
            provider = 'openai'
            url = '{provider}/v1'
            model = 'm'
            prices = {{ input = 1, cached_input = 0.1, output = 10 }}
            [quotas.daily]
            per = 'actor'
            period = '1d'
            tokens_out = 10000000
            [pools.gpu]
            slots = 1
            [tools.download]
            url = '{files}'
            [actors.memory]
            models = ['main']
            quotas = ['daily']
            tools = ['download']
            [actors.spender]
            models = ['main']
            [actors.agent]
            models = ['main']
            quotas = ['daily']
            [actors.bell]
            retry.attempts = 1
            [notifications.reviewers]
            url = '{down}'
            secret = 'hook'
            [evaluators.length]
            start = 'agent/grade'
            of = ['job/script']
            [subscriptions.strict]
            topic = 'orders'
            start = 'job/script'
            schema = {{ required = ['id'] }}
            with.ops = '[]'"
        )
    }

    pub async fn deploy(&self, runtime: &TestRuntime) {
        runtime.deploy(probe(&self.manifest())).await.unwrap();
        let app = runtime.app("probe");
        let key = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
        app.set_secret("hook", key, &[]).await.unwrap();
    }

    /// Returns the text of a token that holds only for one of the customer's actors.
    pub async fn play(&self, runtime: &TestRuntime, name: &str, data: &str) -> String {
        let customer = Customer {
            runtime,
            app: runtime.app("probe"),
            name,
            data,
        };
        customer.store().await;
        customer.send_messages().await;
        customer.run_jobs().await;
        customer.talk().await;
        runtime.advance(5 * SECOND).await;
        customer.get_governed().await
    }
}

struct Customer<'a> {
    runtime: &'a TestRuntime,
    app: App,
    name: &'a str,
    data: &'a str,
}

impl Customer<'_> {
    fn actor(&self, class: &str) -> Actor {
        self.app.actor(class, self.name)
    }

    async fn store(&self) {
        let data = self.data;
        let store = self.actor("store");
        let entries = json!({data: data, "long": long(data), "pieces": data.repeat(300)});
        let put = json!({"entries": entries});
        store.idempotency_key(data).ok("put", put).await;
        // More rows than one turn deletes.
        store.ok("fill", json!({"count": 2500, "size": 1})).await;
        store.export().await.unwrap();
        let client = Client::of(self.runtime).await;
        let query = format!("CREATE TABLE notes AS SELECT '{data}' AS text");
        let sql = format!("probe/actors/store/{}/sql", self.name);
        client
            .ok("POST", &sql, json!({"query": query, "write": true}))
            .await;

        // Its history keeps what is overwritten, cleared and restored.
        let path = format!("probe/actors/store/{}", self.name);
        let bookmarks = format!("{path}/bookmarks");
        let bookmark = client.ok("POST", &bookmarks, Value::Null).await;
        store.ok("put", json!({"entries": {"long": data}})).await;
        store.ok("start-over", json!({"key": data})).await;
        let restore = json!({"bookmark": bookmark["id"]});
        client.ok("POST", &format!("{path}/restore"), restore).await;

        let ring = json!({"ms": 1000, "failures": 99});
        self.actor("bell").ok("arm", ring).await;

        let book = self.actor("book");
        let facts = json!([["posted", {"account": data, "amount": 1}]]);
        book.ok("append", json!({"facts": facts})).await;
        let later = json!({"trigger": "errand", "input": {"needs": data}, "delay_ms": 9_000_000});
        book.ok("enqueue", later).await;
        let doomed = json!({"trigger": "errand", "input": {"url": format!("http://{data}.test")}});
        book.ok("enqueue", doomed).await;
    }

    async fn send_messages(&self) {
        let data = self.data;
        let peer = self.actor("peer");
        let friend = self.app.actor("peer", "friend");
        for (text, id) in [("hello", format!("{data}1")), ("fatal", format!("{data}2"))] {
            peer.ok("tell", json!({"to": "friend", "texts": [text], "id": id}))
                .await;
            friend
                .ok("tell", json!({"to": self.name, "texts": [text, data]}))
                .await;
        }
        let delayed = |to| json!({"to": to, "texts": [data], "delay_ms": 9_000_000});
        peer.ok("tell", delayed("friend")).await;
        friend.ok("tell", delayed(self.name)).await;
        // This one fails, and waits in the friend's inbox for its retry.
        peer.ok("tell", json!({"to": "rival", "texts": ["poison", data]}))
            .await;

        peer.ok("follow", json!({"topic": "news", "on": true}))
            .await;
        self.runtime.settle().await;
        let news = self.app.topic("news");
        news.emit(json!({"text": data})).await.unwrap();
        let emit = json!({"topic": "orders", "texts": [data]});
        self.actor("job").ok("emit", emit).await;

        let clerk = self.actor("clerk");
        let options = SendOptions::default().id(data);
        clerk
            .send("letter", json!({"text": data}), options)
            .await
            .unwrap();
    }

    async fn run_jobs(&self) {
        let data = self.data;
        let job = self.actor("job");
        let child = json!([{"step": long(data)}, {"bump": "tally"}]);
        let waiting_child = json!([{"signal": data}]);
        let scripts = [
            json!([{"spawn": child}, "join_all", {"emit": ["orders", data]}, "entropy"]),
            json!([{"step": data}, {"fail": {"permanent": true}}]),
            json!([{"spawn": waiting_child}, "join_all"]),
            json!([{"step": data}, {"continue": [{"sleep": 9_000_000}]}]),
        ];
        for (number, ops) in scripts.into_iter().enumerate() {
            let options = StartOptions::default()
                .job_id(format!("{data}{number}"))
                .on_behalf_of(data)
                .max_tool_calls(5);
            let keyed = job.idempotency_key(format!("{data}{number}"));
            let run = keyed.start_with("script", json!({"ops": ops}), options);
            let run = run.await.unwrap();
            self.runtime.settle().await;
            if number == 2 {
                run.signal("other", data).await.unwrap();
                run.pause().await.unwrap();
            }
        }
        // An alarm starts this run, so it spends on the actor's own authority.
        let plan = json!({"way": "alarm", "calls": 1, "prompt": data});
        self.actor("spender")
            .ok("pass-on", json!({"plan": plan}))
            .await;
    }

    async fn talk(&self) {
        let data = self.data;
        let memory = self.actor("memory");
        let download = json!([["download", {"what": data}]]).to_string();
        let inputs = [
            json!({"text": download}),
            json!({"text": data, "with": {"name": data, "parts": [file(format!("{data} kept"))]}}),
        ];
        for input in inputs {
            let run = memory.start("talk", input).await.unwrap();
            run.output::<Value>().await.unwrap();
        }
        let message = json!({"role": "user", "parts": [file(format!("{data} deleted"))]});
        let name = format!("{data} old");
        memory
            .ok("remember", json!({"name": name, "messages": [message]}))
            .await;
        memory.conversation(name).delete().await.unwrap();
    }

    async fn get_governed(&self) -> String {
        let job = self.actor("job");
        let path = format!("job/{}", self.name);
        let input = json!({"ops": [{"step": self.data}]});
        set(self.runtime, json!({"require_approval": ["job"]})).await;
        job.start("script", &input).await.unwrap();
        approve(self.runtime, self.data).await;
        job.start("script", &input).await.unwrap();
        set(self.runtime, json!({"require_approval": []})).await;

        self.app.kill(&path, false).await.unwrap();
        job.start("script", &input).await.err().unwrap();
        let patch = json!({"paused": [path], "isolated": [format!("store/{}", self.name)]});
        set(self.runtime, patch).await;

        let grants = token_for(&format!("caller:job@{}", self.name));
        let token = self.app.create_token("portal", grants, HOUR).await;
        let token = token.unwrap().token;
        let client = Client::of(self.runtime).await;
        let url = format!("{}/v1/apps/probe/actors/peer/{}", client.url, self.name);
        let refused = Client::answer(client.http.get(url).bearer_auth(&token)).await;
        assert_eq!(refused.unwrap().0, 403);
        self.runtime.settle().await;
        token
    }
}
