//! What must hold of the verifier, whatever the export.

use super::*;

fn pair() -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap()
}

fn chain() -> &'static [String] {
    static CHAIN: std::sync::LazyLock<Vec<String>> = std::sync::LazyLock::new(|| {
        let entry = |prev: &mut [u8; 32], seq| {
            let body = json!({
                "seq": seq, "at": Timestamp::default(), "app": "a", "principal": "p", "action": "token.create",
                "outcome": "done", "details": {"hash": "é"}, "prev": hex::encode(&prev), "key": hex::encode(pair().public_key()),
            });
            let (line, hash) = serde_json::from_value::<Body>(body).unwrap().sign(&pair());
            *prev = hash;
            Some(line)
        };
        (1..3).scan([0; 32], entry).collect()
    });
    &CHAIN
}

pub fn samples() -> Vec<Vec<u8>> {
    vec![chain().join("\n").into()]
}

/// It takes each line that is the chain's next, and no other.
pub fn check(bytes: &[u8]) {
    let mut verifier = AuditVerifier::new(&hex::encode(pair().public_key())).unwrap();
    for (number, line) in String::from_utf8_lossy(bytes).split('\n').enumerate() {
        let is_next = chain().get(number).is_some_and(|next| next == line);
        assert_eq!(verifier.push(line).is_ok(), is_next);
        if !is_next {
            return;
        }
    }
}
