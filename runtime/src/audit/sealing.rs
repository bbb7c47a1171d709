//! Sealed members: the parts of an entry that an erasure makes unreadable.
//!
//! An entry is signed with those parts encrypted, so the chain verifies with or without their keys.
//! Each actor has a key for its name, and each run one for its user and its comments. The
//! keys are random, and are rows of the governor's cell. Erasing deletes them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::cell::{Turn, View};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::telemetry::{AuditEvent, user_of};
use crate::{ErrorKind, Result};

/// The members of `details` that are sealed in an entry that has an `actor`, besides that one.
const SEALED_MEMBERS: [&str; 5] = ["comment", "on_behalf_of", "user", "conversation", "sql"];
const PREFIX: &str = "sealed:";
/// What a sealed member reads as once its key is gone.
const ERASED: &str = "[erased]";
/// A value is padded to a multiple of this, so that its length says little.
const PADDING_BYTES: usize = 16;
const KEYS_PER_TURN: usize = 500;

type Key = [u8; 32];

fn id_of(key: &Key) -> String {
    hex::encode(&Sha256::digest(key)[..8])
}

fn cipher(key: &Key) -> LessSafeKey {
    LessSafeKey::new(
        UnboundKey::new(&CHACHA20_POLY1305, key).expect("the cipher's keys have 32 bytes"),
    )
}

/// The key of an actor, or of an actor and one of its runs. It is made at its first use.
async fn key_of(governor: &mut Turn, subject: &[&str]) -> Result<Key> {
    let subject = keys::names(subject);
    if let Some(key) = governor.record(Table::AuditSubjects, &subject).await? {
        return Ok(key);
    }
    let key: Key = rand::random();
    governor.put_record(Table::AuditSubjects, &subject, &key);
    governor.put_record(Table::AuditKeys, id_of(&key).as_bytes(), &key);
    Ok(key)
}

fn seal_value(key: &Key, value: &Value) -> Result<String> {
    let mut bytes = value.to_string().into_bytes();
    bytes.resize(bytes.len().next_multiple_of(PADDING_BYTES), b' ');
    let nonce: [u8; NONCE_LEN] = rand::random();
    cipher(key)
        .seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut bytes,
        )
        .map_err(|_| ErrorKind::Internal.error("an audit entry could not be sealed"))?;
    let sealed = BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat());
    Ok(format!("{PREFIX}{}:{sealed}", id_of(key)))
}

fn open_value(key: &Key, sealed: &str) -> Option<Value> {
    let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
    let (nonce, encrypted) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let json = cipher(key).open_in_place(nonce, Aad::empty(), encrypted);
    serde_json::from_slice(json.ok()?).ok()
}

/// Replaces the members of `event` that name an actor or a user, or that hold free text.
pub(super) async fn seal(governor: &mut Turn, event: &mut AuditEvent) -> Result<()> {
    if let Some(actor) = event.principal.strip_prefix("actor:") {
        let key = key_of(governor, &[actor]).await?;
        event.principal = seal_value(&key, &event.principal.as_str().into())?;
    }
    if let Some(actor) = event.details["actor"].as_str().map(String::from) {
        seal_members(governor, &actor, event).await?;
    }
    let mut unvisited = vec![&mut event.details];
    while let Some(value) = unvisited.pop() {
        if let Some((actor, secret)) = AuditEvent::as_sealed(value) {
            let key = key_of(governor, &[actor]).await?;
            *value = seal_value(&key, secret)?.into();
        } else {
            unvisited.extend(children(value));
        }
    }
    Ok(())
}

/// Seals the members of an event that is about `actor`.
async fn seal_members(governor: &mut Turn, actor: &str, event: &mut AuditEvent) -> Result<()> {
    // A run can be erased with its parent while its own actor stays, so it has a key of its own.
    let run = event.details["run"].as_str().map(String::from);
    let subject: Vec<&str> = [actor].into_iter().chain(run.as_deref()).collect();
    if user_of(&event.principal).is_some() {
        let key = key_of(governor, &subject).await?;
        event.principal = seal_value(&key, &event.principal.as_str().into())?;
    }
    let Value::Object(members) = &mut event.details else {
        return Ok(());
    };
    for (name, value) in members {
        // Why a tool call was denied can quote its arguments.
        let is_private = SEALED_MEMBERS.contains(&name.as_str())
            || (name == "reason" && event.action == "tool.call")
            || value.as_str().and_then(user_of).is_some();
        let key = if name == "actor" {
            key_of(governor, &[actor]).await?
        } else if is_private && !value.is_null() && *value != "" {
            key_of(governor, &subject).await?
        } else {
            continue;
        };
        *value = seal_value(&key, value)?.into();
    }
    Ok(())
}

fn children(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(members) => members.values_mut().collect(),
        _ => Vec::new(),
    }
}

/// Whether an entry's text may have a sealed member.
pub(super) fn may_be_in(line: &str) -> bool {
    line.contains(PREFIX)
}

/// Replaces each sealed member of an entry by its value, or by [`ERASED`].
pub(super) async fn reveal(governor: &View, entry: &mut Value) -> Result<()> {
    let mut unvisited = vec![entry];
    while let Some(value) = unvisited.pop() {
        let sealed = value.as_str().and_then(|text| text.strip_prefix(PREFIX));
        let Some((id, sealed)) = sealed.and_then(|rest| rest.split_once(':')) else {
            unvisited.extend(children(value));
            continue;
        };
        let key: Option<Key> = governor.record(Table::AuditKeys, id.as_bytes()).await?;
        let opened = key.and_then(|key| open_value(&key, sealed));
        *value = opened.unwrap_or_else(|| ERASED.into());
    }
    Ok(())
}

/// Deletes some keys of a subject, which is `[actor]`, with all its runs, or `[actor, run]`. An
/// actor is `class/name`. Returns whether there were any.
pub async fn destroy_keys(governor: &mut Turn, subject: &[&str]) -> Result<bool> {
    let page = Scan::prefix(&keys::names(subject)).limit(KEYS_PER_TURN);
    let rows = governor.scan(Table::AuditSubjects, page).await?;
    for (subject, key) in &rows {
        governor.delete(Table::AuditSubjects, subject);
        governor.delete(Table::AuditKeys, id_of(&record::decode(key)?).as_bytes());
    }
    Ok(!rows.is_empty())
}
