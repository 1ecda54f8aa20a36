//! Runs the target that `$FUZZ_TARGET` names under libFuzzer: see `scripts/fuzz`.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<regent_fuzz::Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET is set");
    let found = regent_fuzz::TARGETS.into_iter().find(|(name, _)| *name == wanted);
    found.expect("FUZZ_TARGET names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
