//! The audit chain, and the verification of its exports.

use torpor_runtime::{AuditHead, AuditVerifier};

use super::*;

fn verify(lines: &[String], key: &str, head: Option<&AuditHead>) -> Result<u64, Error> {
    let mut verifier = AuditVerifier::new(key)?;
    if let Some(head) = head {
        verifier = verifier.with_head(head.clone());
    }
    for line in lines {
        verifier.push(line)?;
    }
    verifier.finish()
}

/// A chain with each kind of entry and a rotation, its first key, and its head.
async fn chain(master_key: &str) -> (Vec<String>, String, AuditHead) {
    let mut runtime = start_with(builder().master_key(master_key.repeat(64)), probe("")).await;
    let first_key = app(&runtime).audit_head().await.unwrap().public_key;
    let app = app(&runtime).acting_as("ops \"Zoë\"").unwrap();
    app.set_secret("key", "top secret value", &[])
        .await
        .unwrap();
    app.delete_secret("key").await.unwrap();
    let token = app
        .create_token("bot", vec!["viewer".parse().unwrap()], HOUR)
        .await
        .unwrap();
    app.revoke_token(&token.info.id).await.unwrap();
    app.rotate_audit_key().await.unwrap();
    runtime.deploy(probe("# 2")).await.unwrap();
    app.roll_back(None).await.unwrap();
    runtime.restart().await.unwrap();
    script(&runtime, json!([])).await;
    set(&runtime, json!({"kill_switch": ["job"]})).await;
    try_script(&runtime, json!([])).await.unwrap_err();

    let app = runtime.app("probe");
    let lines = audit_lines(&app).await;
    let actions: Vec<_> = lines
        .iter()
        .map(|line| {
            serde_json::from_str::<Value>(line).unwrap()["action"]
                .as_str()
                .unwrap()
                .to_owned()
        })
        .collect();
    let expected = "app.deploy secret.set secret.delete token.create token.revoke audit.rotate \
        audit.rotate app.deploy app.rollback run.end settings.change run.start";
    assert_eq!(actions.join(" "), expected);
    assert!(
        lines
            .iter()
            .all(|line| !line.contains("top secret") && !line.contains(&token.token))
    );
    assert_eq!(app.check_audit().await.unwrap().fault, None);
    (lines, first_key, app.audit_head().await.unwrap())
}

#[tokio::test]
async fn changing_dropping_reordering_or_inserting_any_entry_fails_verification() {
    let (lines, first_key, head) = chain("a").await;
    let (foreign, foreign_key, _) = chain("b").await;
    assert_ne!(first_key, head.public_key);
    assert_error(
        &verify(&lines, &foreign_key, None).unwrap_err(),
        "invalid_request",
        &["no entry is signed"],
    );
    for key in [&first_key, &head.public_key] {
        assert_eq!(verify(&lines, key, Some(&head)).unwrap(), 12);
        let fails = |what: &str, change: &dyn Fn(&mut Vec<String>)| {
            let mut changed = lines.clone();
            change(&mut changed);
            assert!(
                changed == lines || verify(&changed, key, Some(&head)).is_err(),
                "{what}"
            );
        };
        for at in 0..lines.len() {
            fails("dropped", &|lines| drop(lines.remove(at)));
            fails("cut", &|lines| lines.truncate(at));
            fails("repeated", &|lines| lines.insert(at, lines[at].clone()));
            fails("inserted", &|lines| lines.insert(at, foreign[at].clone()));
            fails("replaced from there on", &|lines| {
                drop(lines.splice(at.., foreign[at..].to_vec()))
            });
            for other in 0..at {
                fails("swapped", &|lines| lines.swap(at, other));
            }
        }
        let last = lines.last().unwrap();
        for (at, c) in last.char_indices() {
            fails("changed", &|lines| {
                lines[11].replace_range(at..at + c.len_utf8(), if c == '0' { "1" } else { "0" })
            });
        }
    }
    assert_eq!(
        verify(&lines[..9], &first_key, None).unwrap(),
        9,
        "only a saved head shows a cut tail"
    );
}

#[tokio::test]
async fn the_script_in_the_docs_and_the_command_verify_an_export() {
    let (lines, key, head) = chain("a").await;
    let dir = tempfile::tempdir().unwrap();
    let docs = std::fs::read_to_string(root().join("docs/audit.md")).unwrap();
    let (_, after_fence) = docs.split_once("```python\n").unwrap();
    let (verifier, _) = after_fence.split_once("```").unwrap();
    std::fs::write(dir.path().join("verify.py"), verifier).unwrap();
    std::fs::write(dir.path().join("head.json"), json!(head).to_string()).unwrap();
    let changed = lines.join("\n").replace("secret.delete", "secret.remove");
    for (export, script_passes, command_passes) in [
        (lines.join("\n") + "\n", true, true),
        (changed, false, false),
        (lines[..11].join("\n"), true, false),
    ] {
        std::fs::write(dir.path().join("audit.jsonl"), export).unwrap();
        let passes = |command: &mut std::process::Command| {
            command.current_dir(&dir).output().unwrap().status.success()
        };
        assert_eq!(
            passes(
                std::process::Command::new(peers().join("bin/python")).args([
                    "verify.py",
                    "audit.jsonl",
                    &key
                ])
            ),
            script_passes
        );
        assert_eq!(
            passes(&mut torpor(&[
                "audit",
                "verify",
                "audit.jsonl",
                "--key",
                &key,
                "--head",
                "head.json"
            ])),
            command_passes
        );
    }
}
