//! What must hold of the verifier, whatever the export.

use ring::signature::{Ed25519KeyPair, KeyPair};

use super::AuditVerifier;
use super::entry::Body;
use crate::Timestamp;

fn pair() -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[7; 32]).unwrap()
}

fn chain() -> &'static [String] {
    static CHAIN: std::sync::LazyLock<Vec<String>> = std::sync::LazyLock::new(|| {
        let mut prev = [0; 32];
        let mut lines = Vec::new();
        for seq in 1..3 {
            let body = Body {
                seq,
                at: Timestamp::default(),
                app: "a".into(),
                principal: "p".into(),
                action: "token.create".into(),
                outcome: "done".into(),
                details: serde_json::json!({"hash": "é"}),
                prev: hex::encode(prev),
                key: hex::encode(pair().public_key()),
            };
            let (line, hash) = body.sign(&pair());
            prev = hash;
            lines.push(line);
        }
        lines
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
