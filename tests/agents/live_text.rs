//! A run's text, read from its start.

use futures_util::{StreamExt, TryStreamExt};
use torpor_runtime::LiveFrame;

use super::*;

async fn frames(runtime: &TestRuntime, id: &str, from: u64) -> Vec<LiveFrame> {
    run(runtime, id)
        .tail_text(from)
        .await
        .unwrap()
        .try_collect()
        .await
        .unwrap()
}

/// The text, with a `|` for each other frame.
pub fn joined(frames: &[LiveFrame]) -> String {
    let piece = |frame: &LiveFrame| match frame.kind {
        "text" => serde_json::from_str(frame.data.get()).unwrap(),
        _ => "|".to_owned(),
    };
    frames.iter().map(piece).collect()
}

#[tokio::test]
async fn text_of_thousands_of_chunks_is_whole_from_the_start_during_the_call_and_after_it() {
    let pieces: Vec<_> = (0..3500).map(|number| format!("é{number:>48} ")).collect();
    let whole = pieces.concat();
    let provider = model::start(move |asked| {
        let chunk = |text| {
            format!(
                "data: {}\n\n",
                json!({"choices": [{"index": 0, "delta": {"content": text}}]})
            )
        };
        let first: String = pieces.iter().map(chunk).collect();
        Reply::Stall(
            response(200, &[("content-type", "text/event-stream")], first),
            asked.events(&says("")).concat(),
        )
    })
    .await;
    let runtime = start_for(&provider, "", "").await;
    let id = chat(&runtime, "hi", json!({})).await;
    // The first reader follows the call as it is written, and the second comes when all of it has
    // been.
    for _ in 0..2 {
        let mut live = Box::pin(run(&runtime, &id).tail_text(0).await.unwrap());
        let mut text = String::new();
        while !text.ends_with(" 3499 ") {
            text += &joined(&[live.next().await.unwrap().unwrap()]);
        }
        assert_eq!(text, format!("|{whole}"));
    }
    provider.release();
    output(&runtime, &id).await;
    assert_eq!(
        joined(&frames(&runtime, &id, 0).await),
        format!("|{whole}|")
    );
}

#[tokio::test]
async fn text_from_before_a_restart_comes_from_the_log_and_a_lost_place_is_a_gap() {
    let provider = model::start(|asked| {
        asked.answer(&match asked.turns {
            0 => ModelReply {
                text: "first".into(),
                ..calls(&[("sql", json!({"query": "q"}))])
            },
            _ => says("second"),
        })
    })
    .await;
    let rules = "[[actors.agent.rules]]\nwhen = 'true'\nrequire_approval = 'SQL'\n";
    let mut runtime = start_for(&provider, "", rules).await;
    let id = chat(&runtime, "hi", json!({})).await;
    let before: Vec<_> = run(&runtime, &id)
        .tail_text(0)
        .await
        .unwrap()
        .take(2)
        .try_collect()
        .await
        .unwrap();
    runtime.settle().await;
    runtime.restart_after(SECOND).await.unwrap();
    runtime
        .app("probe")
        .approve(&info(&runtime, &id).await.approval.unwrap(), "")
        .await
        .unwrap();
    output(&runtime, &id).await;

    let all = frames(&runtime, &id, 0).await;
    assert_eq!(joined(&all), "|first|second|");
    for (place, rest) in ["first|second|", "|second|", "second|", "|"]
        .into_iter()
        .enumerate()
    {
        assert_eq!(
            joined(&frames(&runtime, &id, all[place].seq + 1).await),
            rest
        );
    }
    let resumed = frames(&runtime, &id, before[1].seq + 1).await;
    assert_eq!(joined(&before) + &joined(&resumed), "|first|second|");
    let lost = frames(&runtime, &id, before[1].seq + (1 << 20)).await;
    assert_eq!(lost[0].kind, "gap");
    assert_eq!(joined(&lost[1..]), "|first|second|");
}
