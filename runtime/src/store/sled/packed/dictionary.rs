//! The preset dictionary with which blocks are compressed.
//!
//! A block holds only a run or two, so LZ4 alone finds few repeats of the JSON that every run
//! stores. The dictionary supplies that text, which makes the blocks of short runs a third smaller.

/// Part of the stored format: never change a byte, even if the JSON changes. A better dictionary
/// needs a new marker in [`compression`](super::compression).
pub const DICTIONARY: &str = concat!(
    r#"{"run.started":{"run":{"id":"","class":"","name":"","handler":"","version":1,"#,
    r#""priority":2,"seed":"","parent":null,"root":"","origin":null,"inbox":false,"#,
    r#""max_duration_ms":3600000,"stop_grace_ms":10000,"max_spawns":10000,"#,
    r#""budget":{"max_tool_calls":50,"max_recursion_depth":5,"max_tokens_in":100000,"#,
    r#""max_tokens_out":10000,"max_cost_nanousd":18446744073709551615},"depth":0,"#,
    r#""options":{"priority":2},"fingerprint":null,"provenance":{"principal":"admin","#,
    r#""source":"caller","occasion":null,"emitter":null,"run":null,"trace":null},"#,
    r#""replay_from":null},"input":{"value":{""#,
    r#"{"run.leased":{"attempt":1,"worker":"","expires_at":"20"#,
    r#"{"effect.completed":{"effect":{"number":0,"id":"","kind":"step","name":""},"#,
    r#""output":{"value":null},"marks":{}}}"#,
    r#"{"run.ended":{"status":"completed","output":{"digest":"","size":1},"error":null,"#,
    r#""limit_hit":null,"continued_as":null}}"#,
    r#"{"run":"","actor":"","handler":"","version":1,"principal":"admin","on_behalf_of":null,"#,
    r#""outcome":"completed","summary":"Completed after 1 step and 0 tool calls.","error":null,"#,
    r#""node":null,"steps":1,"tool_calls":0,"model_calls":0,"cost_usd":0,"#,
    r#""artifact":{"digest":"","size":1},"continued_as":null,"started_at":"20","ended_at":"20"#,
    r#"{"seq":1,"at":"20","app":"","principal":"admin","action":"run.end","#,
    r#""outcome":"completed","details":{"actor":"","cost_usd":0,"handler":"","report":"","#,
    r#""run":""},"prev":"","key":"","hash":"","signature":""#,
    r#"","tool_call":null,"point":"start","policy":"default","verdict":"allow","reason":null,"#,
    r#""context":{"active_runs":1,"approved":false,"budget_ceiling_usd":null,"dark_launch":100,"#,
    r#""max_parallel_runs":100,"spent_usd":0},"at":"20"#,
    r#","event_id":"","job_id":null,"tool_calls":[],"tokens_in":0,"tokens_out":0,"#,
    r#""outcome":"completed","limit_hit":null,"retries":0,"checkpoints":1,"duration_ms":"#,
);

#[test]
fn dictionary_is_the_one_that_stored_blocks_need() {
    assert_eq!(crc32fast::hash(DICTIONARY.as_bytes()), 0x322d_4c0c);
}
