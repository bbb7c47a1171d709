//! Requests that are too large, too slow or too many.

use super::*;

#[tokio::test]
async fn body_over_the_limit_is_refused_whether_declared_or_not() {
    let (_runtime, visitor) = serve(site("[web]\nmax_body = '10B'")).await;
    let huge = "content-length: 99999999999\r\n";
    let mut declared = Raw::begin(&visitor, "POST /length", huge).await;
    assert_eq!(declared.status().await, 413);

    let mut chunked = Raw::begin(&visitor, "POST /length", CHUNKED).await;
    chunked.send_chunk("eleven long").await;
    assert_eq!(chunked.status().await, 413);
    chunked.read_until("`max_body` of 10 bytes").await;

    let fitting = visitor.request("POST", "/length").body("ten, it is");
    assert_eq!(Client::answer(fitting).await.unwrap(), (200, json!(10)));
}

#[tokio::test]
async fn client_that_sends_its_whole_body_before_it_reads_still_gets_the_refusal() {
    let (_runtime, visitor) = serve(site("")).await;
    // The sockets' buffers hold less than either body.
    for (bytes, more, status) in [
        (32 << 20, "", 413),
        (8 << 20, "authorization: Bearer stale\r\n", 401),
    ] {
        let headers = format!("content-length: {bytes}\r\n{more}");
        let mut upload = Raw::begin(&visitor, "POST /length", &headers).await;
        upload.send(&"x".repeat(bytes)).await;
        assert_eq!(upload.status().await, status);
    }
}

#[tokio::test]
async fn head_over_the_limit_is_refused() {
    let (_runtime, visitor) = serve(site("")).await;
    let headers = "a: b\r\n".repeat(200);
    let mut request = Raw::begin(&visitor, "GET /about", &headers).await;
    assert_eq!(request.status().await, 431);
}

#[tokio::test]
async fn slow_body_is_refused() {
    let (runtime, visitor) = serve(site("")).await;
    for framing in ["content-length: 100\r\n", CHUNKED] {
        let headers = format!("{framing}expect: 100-continue\r\n");
        let mut slow = Raw::begin(&visitor, "POST /length", &headers).await;
        // The server has begun to wait for the body.
        assert_eq!(slow.status().await, 100);
        runtime.jump(21 * SECOND);
        assert!(slow.read_until("too slowly").await.contains("400 Bad"));
    }
}

#[tokio::test]
async fn neither_one_address_nor_one_app_takes_every_slot() {
    let manifest = "[web]\nhosts = ['site']";
    let (runtime, visitor) = serve_with(builder().web_slots(8), site(manifest)).await;
    runtime.deploy(stock("other", "")).await.unwrap();
    let hold = async |address: &str| {
        let headers = format!("{CHUNKED}x-forwarded-for: {address}\r\n");
        Raw::begin(&visitor, "POST /echo", &headers).await
    };
    // The app's share is 6, and an address's share of that is 5.
    let mut held = Vec::new();
    for _ in 0..5 {
        let mut request = hold("192.0.2.1").await;
        assert_eq!(request.status().await, 200);
        held.push(request);
    }
    let mut waiting = hold("192.0.2.1").await;
    let mut from_elsewhere = hold("192.0.2.2").await;
    assert_eq!(from_elsewhere.status().await, 200);
    let of_other_app = visitor.with("host", "other.localhost");
    assert_eq!(of_other_app.status("/").await, 200);
    assert!(waiting.stream.try_read(&mut [0]).is_err());

    drop(held);
    assert_eq!(waiting.status().await, 200);
}

#[tokio::test]
async fn requests_are_limited_by_address_and_by_user() {
    let manifest = "[web]\nrate_limit = { per_address = '3/min', per_user = '2/min' }";
    let (runtime, visitor) = serve(site(manifest)).await;
    let from = |visitor: &Visitor, address: &str| visitor.with("x-forwarded-for", address);
    // What a client puts before its proxy's entry, and the rest of its /64, make no difference.
    for address in ["2001:db8::1", "192.0.2.9, 2001:db8::2", "2001:db8::3"] {
        assert_eq!(from(&visitor, address).status("/served").await, 200);
    }
    let refused = from(&visitor, "2001:db8::4").get("/served").await;
    assert_eq!(refused.status(), 429);
    assert_eq!(header(&refused, "retry-after"), Some("20"));

    let ann = visitor.signed_in("ann").await;
    let bob = visitor.signed_in("bob").await;
    for (user, address, status) in [
        (&ann, "192.0.2.1", 200),
        (&ann, "192.0.2.2", 200),
        (&ann, "192.0.2.3", 429),
        (&bob, "192.0.2.3", 200),
    ] {
        assert_eq!(from(user, address).status("/served").await, status);
    }
    runtime.jump(30 * SECOND);
    assert_eq!(from(&ann, "2001:db8::1").status("/served").await, 200);
}
