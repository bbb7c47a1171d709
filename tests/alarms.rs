//! An actor's alarm: firing, moving, retries and restarts.

use crate::support::*;

#[tokio::test]
async fn alarm_set_inside_its_own_handler_fires_again() {
    let runtime = start("").await;
    let bell = runtime.probe("bell", "a");
    bell.ok("arm", json!({"ms": 0, "repeats": 5})).await;
    runtime.settle().await;
    assert_eq!(bell.fields().await["rings"], 5);
    assert!(bell.info().await.unwrap().alarm.is_none());
}

#[tokio::test]
async fn alarm_due_while_the_runtime_is_down_fires_once_after_start_up() {
    let mut runtime = start("").await;
    runtime
        .probe("bell", "a")
        .ok("arm", json!({"ms": 1000}))
        .await;
    for _ in 0..2 {
        runtime.restart_after(HOUR).await.unwrap();
        runtime.settle().await;
        assert_eq!(runtime.probe("bell", "a").fields().await["rings"], 1);
    }
}

#[tokio::test]
async fn alarm_that_was_moved_or_deleted_does_not_fire_at_its_old_time() {
    let runtime = start("").await;
    let moved = runtime.probe("bell", "moved");
    let deleted = runtime.probe("bell", "deleted");
    assert_eq!(moved.ok("arm", json!({"ms": 1000})).await, false);
    assert_eq!(moved.ok("arm", json!({"ms": 5000})).await, true);
    deleted.ok("arm", json!({"ms": 1000})).await;
    deleted.ok("disarm", json!({})).await;
    runtime.advance(Duration::from_millis(4999)).await;
    assert_eq!(moved.fields().await["rings"], 0);
    runtime.advance(Duration::from_millis(1)).await;
    assert_eq!(moved.fields().await["rings"], 1);
    assert_eq!(deleted.fields().await["rings"], 0);
}

#[tokio::test]
async fn failed_alarm_backs_off_and_keeps_its_count_across_a_restart() {
    let mut runtime = start("").await;
    runtime
        .probe("bell", "a")
        .ok("arm", json!({"ms": 0, "failures": 3}))
        .await;
    for (failures, longest_ms) in [(1, 1000), (2, 2000), (3, 4000)] {
        runtime.settle().await;
        runtime.restart().await.unwrap();
        let alarm = runtime
            .probe("bell", "a")
            .info()
            .await
            .unwrap()
            .alarm
            .unwrap();
        let wait = alarm.due_at.unwrap().since(runtime.now());
        assert_eq!(alarm.failures, failures, "{alarm:?}");
        assert!(
            (longest_ms * 3 / 4..=longest_ms).contains(&wait.as_millis()),
            "{alarm:?}"
        );
        runtime.advance(wait).await;
    }
    assert_eq!(runtime.probe("bell", "a").fields().await["rings"], 1);
}

#[tokio::test]
async fn alarm_out_of_retries_is_visible_and_can_be_redriven() {
    let runtime = start("[actors.bell]\nretry = { attempts = 3 }").await;
    let bell = runtime.probe("bell", "a");
    bell.ok("arm", json!({"ms": 0, "failures": 99})).await;
    runtime.advance(24 * HOUR).await;
    let alarm = bell.info().await.unwrap().alarm.unwrap();
    assert_eq!(alarm.due_at, None);
    assert_eq!(alarm.failures, 3);
    assert_eq!(alarm.error.unwrap().message(), "attempt 3");
    assert_eq!(logged(&runtime, "is given up"), 1);

    bell.ok("mend", json!({})).await;
    bell.redrive_alarm().await.unwrap();
    runtime.settle().await;
    assert_eq!(bell.fields().await["rings"], 1);
    assert_eq!(
        bell.redrive_alarm().await.unwrap_err().kind(),
        ErrorKind::Conflict
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn many_alarms_due_together_all_fire_on_few_slots() {
    let runtime = start_with(builder().slots(2), probe("")).await;
    for n in 0..300 {
        runtime
            .probe("bell", &n.to_string())
            .ok("arm", json!({"ms": 1000}))
            .await;
    }
    runtime.advance(SECOND).await;
    for n in 0..300 {
        assert_eq!(
            runtime.probe("bell", &n.to_string()).fields().await["rings"],
            1
        );
    }
}
