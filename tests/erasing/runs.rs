//! Erasing one run.

use torpor_runtime::RunFilter;

use super::scene::{self, DATA};
use super::search::{assert_has, assert_lacks, backup};
use super::{verified_audit, with_action};
use crate::govern::set;
use crate::runs::{launch, list, output, run, script};
use crate::support::*;

#[tokio::test]
async fn run_goes_with_its_descendants_evaluators_and_comments_and_its_sibling_stays() {
    let runtime = start("[evaluators.length]\nstart = 'agent/grade'\nof = ['job']").await;
    let app = runtime.app("probe");
    let mut ids = Vec::new();
    for data in ["sibling's", DATA] {
        let child = json!([{"step": scene::long(data)}, {"bump": "tally"}]);
        let ops = json!([{"spawn": child}, "join_all", {"spawn": [{"signal": data}]}]);
        set(&runtime, json!({"require_approval": ["job/script"]})).await;
        ids.push(launch(&runtime, ops).await);
        set(&runtime, json!({"require_approval": []})).await;
        scene::approve(&runtime, data).await;
        runtime.settle().await;
    }
    let before = list(&runtime, RunFilter::default()).await.len();
    assert_has(&backup(&runtime).await, &[DATA]);

    run(&runtime, &ids[1]).erase().await.unwrap();
    assert_lacks(&backup(&runtime).await, &[DATA]);
    assert_error(
        &run(&runtime, &ids[1]).info().await.unwrap_err(),
        "not_found",
        &[],
    );
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), before / 2);
    output(&runtime, &ids[0]).await;
    let evaluations = json!(app.evaluations(&Paging::default()).await.unwrap()).to_string();
    assert!(evaluations.contains(&ids[0]) && !evaluations.contains(&ids[1]));

    let audit = verified_audit(&app).await;
    let decisions = with_action(&audit, "approval.decide");
    let comments: Vec<_> = decisions
        .iter()
        .map(|entry| &entry["details"]["comment"])
        .collect();
    assert_eq!(comments, ["sibling's", "[erased]"]);
    assert_eq!(decisions[1]["details"]["actor"], "job/a");
    let erased = &with_action(&audit, "run.erase")[0]["details"];
    assert_eq!(*erased, json!({"run": ids[1], "runs": before / 2}));
}

#[tokio::test]
async fn parent_of_an_erased_child_is_told_and_goes_on() {
    let runtime = start("").await;
    let ops = json!([{"spawn": [{"signal": "go"}]}, {"try": [["join_all"], []]}]);
    let parent = script(&runtime, ops).await;
    let children = list(&runtime, RunFilter::default().parent(&parent)).await;
    run(&runtime, &children[0].id).erase().await.unwrap();
    assert!(output(&runtime, &parent).await[1].is_string());
}

#[tokio::test]
async fn inbox_goes_on_in_a_new_run_once_its_run_is_erased() {
    let runtime = start("").await;
    let clerk = runtime.probe("clerk", "a");
    for name in ["first", "second"] {
        clerk.send(name, (), SendOptions::default()).await.unwrap();
        runtime.settle().await;
        let draining = list(&runtime, RunFilter::default().active()).await;
        run(&runtime, &draining[0].id).erase().await.unwrap();
    }
    assert_eq!(
        clerk.fields().await["batches"],
        json!([["first"], ["second"]])
    );
}
