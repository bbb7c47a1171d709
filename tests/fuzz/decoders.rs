//! libFuzzer's entry point for the decoder that `TORPOR_FUZZ` names. `scripts/fuzz` builds and runs
//! it.

#![no_main]

use std::sync::LazyLock;

use torpor_runtime::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TORPOR_FUZZ").unwrap_or_default();
    let names = TARGETS.iter().map(|target| target.name);
    let target = TARGETS.iter().find(|target| target.name == name);
    target.unwrap_or_else(|| {
        panic!(
            "there is no target `{name}`; name one of {:?}",
            Vec::from_iter(names)
        )
    })
});

libfuzzer_sys::fuzz_target!(
    init: for (number, sample) in (TARGET.samples)().iter().enumerate() {
        let path = format!("corpus/sample-{number}");
        std::fs::write(path, sample).expect("the folder `corpus` must be there");
    },
    |bytes: &[u8]| (TARGET.check)(bytes)
);
