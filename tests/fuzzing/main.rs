//! Runs libFuzzer on the target that `TABERNA_FUZZ_TARGET` names. `tests/fuzz` builds and runs this program.
#![no_main]

use std::sync::LazyLock;

use taberna_tests::fuzz::{FuzzTarget, TARGETS};

/// The target to fuzz. Its initialization also writes the target's seeds into the corpus folder.
static SELECTED_TARGET: LazyLock<&FuzzTarget> = LazyLock::new(|| {
    let name = std::env::var("TABERNA_FUZZ_TARGET").unwrap();
    let target = TARGETS.iter().find(|target| target.name == name).expect("no such target");
    // This runs before libFuzzer reads its corpus, which is the last argument.
    let corpus = std::path::PathBuf::from(std::env::args_os().next_back().unwrap());
    if corpus.is_dir() {
        for (number, seed) in (target.seeds)().into_iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
        }
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&SELECTED_TARGET), |input: &[u8]| (SELECTED_TARGET.check)(input));
