//! A client chooses its position, and must learn nothing by it of what is hidden.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::*;

fn hiding_after(names: &str, position: &str) -> FeedOptions {
    FeedOptions {
        hide: Some(names.into()),
        ..after(position)
    }
}

/// A position within a call ends with the checksum of that call's text so far.
fn with_another_checksum(position: &str) -> String {
    let mut bytes = URL_SAFE_NO_PAD.decode(&position[1..]).unwrap();
    let index = bytes.len() - 2;
    bytes[index] ^= 1;
    format!("p{}", URL_SAFE_NO_PAD.encode(bytes))
}

#[tokio::test]
async fn position_shows_no_hidden_model_and_confirms_no_guess_at_hidden_text() {
    let provider = model::start(|asked| asked.stall(&says("onetwo"))).await;
    let runtime = start_for(&provider, "", "").await;
    let run = run(&runtime, &chat(&runtime, "hi", json!({})).await);
    let mut feed = follow(&run, FeedOptions::default()).await;
    let mut events = read_to(&mut feed, "[one").await;
    let right = events.pop().unwrap().position;
    let wrong = with_another_checksum(&right);

    // The call is still being written, and is not followed.
    let mut hidden = follow(&run, hiding_after("model:main", &right)).await;
    assert_eq!(summary(&read_to(&mut hidden, "✗]").await), " ✗]");
    provider.release();
    read_to(&mut hidden, "completed").await;

    assert!(summary(&read(&run, after(&wrong)).await).contains('✗'));
    for names in ["text", "model:main"] {
        let if_right = read(&run, hiding_after(names, &right)).await;
        let if_wrong = read(&run, hiding_after(names, &wrong)).await;
        assert_eq!(json!(if_right), json!(if_wrong), "{names}");
    }
}
