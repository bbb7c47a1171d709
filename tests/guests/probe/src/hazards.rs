//! What the sandbox has to contain.

use std::hint::black_box;

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Hazard;

fn descend(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX {
        0
    } else {
        black_box(descend(depth + 1)) + 1
    }
}

#[actor]
impl Hazard {
    pub fn spin(&self) {
        println!("spinning");
        while black_box(true) {}
    }

    pub fn sleep(&self, ms: u64) {
        println!("sleeping");
        std::thread::sleep(Duration::from_millis(ms));
    }

    pub fn allocate(&self, mib: usize) -> usize {
        black_box(vec![1_u8; mib << 20]).len() >> 20
    }

    pub fn move_alarm_for_ever(&self, ctx: &Context) -> Result<()> {
        for seconds in 1.. {
            ctx.alarm().set_after(Duration::from_secs(seconds))?;
        }
        Ok(())
    }

    #[alarm]
    fn ring(&self) {}

    pub fn divide(&self, a: f64, b: f64) -> String {
        format!("{:x}", (black_box(-a) / black_box(b)).to_bits())
    }

    pub fn recurse(&self) -> u64 {
        descend(0)
    }

    pub fn exit(&self) {
        std::process::exit(0)
    }

    pub fn leak_handles(&self) -> Result<()> {
        loop {
            std::mem::forget(std::fs::File::open("/data/note.txt")?);
        }
    }

    /// Begins requests to a loopback port, and keeps them open. Returns how many it could begin.
    pub fn leak_requests(&self, port: u16) -> usize {
        use wasip2::http::types::{Fields, OutgoingRequest, Scheme};
        let begin = || {
            let request = OutgoingRequest::new(Fields::new());
            let authority = format!("127.0.0.1:{port}");
            request.set_scheme(Some(&Scheme::Http)).ok()?;
            request.set_authority(Some(&authority)).ok()?;
            request.set_path_with_query(Some("/")).ok()?;
            let response = wasip2::http::outgoing_handler::handle(request, None).ok()?;
            response.subscribe().block();
            response.get()?.ok()?.ok()
        };
        std::iter::from_fn(begin)
            .take(100)
            .collect::<Vec<_>>()
            .len()
    }

    pub fn draw(&self, bytes: u64) -> usize {
        wasip2::random::random::get_random_bytes(bytes).len()
    }

    pub fn print(&self, text: String, times: u32, then_panic: Option<bool>) {
        for _ in 0..times {
            println!("{text}");
        }
        eprint!("no newline");
        assert!(then_panic.is_none(), "the last words");
    }

    pub fn surroundings(&self) -> Value {
        let now = SystemTime::now()
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_millis() as u64;
        let random = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let environment = std::env::vars().count() + std::env::args().count();
        json!({"environment": environment, "now": now, "random": random})
    }

    pub fn read(&self, path: String) -> Result<String> {
        Ok(std::fs::read_to_string(path)?)
    }

    pub fn write(&self, path: String) -> Result<()> {
        Ok(std::fs::write(path, "changed")?)
    }

    pub fn call_host(&self, ctx: &Context, function: String, argument: Value) -> Result<Value> {
        ctx.call_host(&function, argument)
    }

    /// GETs `url`, or POSTs that many bytes to it. Returns the status and the body.
    pub fn fetch(
        &self,
        url: String,
        post: Option<usize>,
        timeout_ms: Option<u64>,
    ) -> Result<(u16, String)> {
        let mut request = match post {
            Some(size) => http::post(&url).body(vec![b'x'; size]),
            None => http::get(&url),
        };
        if let Some(timeout_ms) = timeout_ms {
            request = request.timeout(Duration::from_millis(timeout_ms));
        }
        let response = request.bearer("secret").send()?;
        Ok((response.status(), response.text()))
    }
}
