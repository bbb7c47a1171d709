//! What a deployment is checked against, and what it costs and leaves behind.

mod classes;
mod compiling;
mod overrides;
mod reducers;
mod uploads;

use std::path::Path;

use crate::support::*;

/// Bytes to find in the shop's component, and their replacement.
pub type Edit = (&'static [u8], &'static [u8]);

pub const RENAME: Edit = (b"draft-cart", b"final-cart");
const CHANGE_REDUCER: Edit = (
    &0x7A5E_C001_u32.to_le_bytes(),
    &0x7A5E_C002_u32.to_le_bytes(),
);
const CHANGE_ELSEWHERE: Edit = (
    &0x7A5E_D001_u32.to_le_bytes(),
    &0x7A5E_D002_u32.to_le_bytes(),
);
const RAISE_PROJECTION_VERSION: Edit = (
    &0x7A5E_ED01_u32.to_le_bytes(),
    &0x7A5E_ED02_u32.to_le_bytes(),
);

fn shop_component(edits: &[Edit]) -> Vec<u8> {
    let mut bytes = component("tests/guests/shop");
    for (old, new) in edits {
        let offsets: Vec<_> = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(old))
            .collect();
        assert!(!offsets.is_empty(), "the component lacks {old:?}");
        for at in offsets {
            bytes[at..at + old.len()].copy_from_slice(new);
        }
    }
    bytes
}

fn shop(manifest: &str, edits: &[Edit]) -> Bundle {
    Bundle::new("shop", manifest).component("build/app.wasm", shop_component(edits))
}

/// The shop as a pack, for the binary.
pub fn shop_pack(dir: &Path, file_name: &str, manifest: &str, edits: &[Edit]) -> String {
    let path = dir.join(file_name);
    std::fs::write(&path, shop(manifest, edits).pack()).unwrap();
    path.to_str().unwrap().into()
}

async fn add(cart: &Actor, item: &str) -> Value {
    cart.ok("add", json!({"item": item})).await
}
