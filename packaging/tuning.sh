# shellcheck shell=bash
# For packaging/build-static: has the compiler learn which code a server spends its time in.

# learn_profile FOLDER BUILD: runs the function BUILD, which prints a binary's path, and leaves FOLDER/profile.
learn_profile() {
    local counts=$1/counts merger binary
    merger=$(rustc --print target-libdir)/../bin/llvm-profdata
    [ -x "$merger" ] || rustup component add llvm-tools || {
        echo "tuning needs the llvm-profdata that goes with rustc; install Rust with rustup, or unset TABERNA_TUNE"
        exit 1
    }
    # Under root, the server is run as another user.
    mkdir -m 1733 "$counts"
    [ "$(id -u)" != 0 ] || chmod 711 "$1"
    # Each process has a folder of its own: a child that has done its errand may be killed as it writes.
    binary=$(RUSTFLAGS="$RUSTFLAGS -C profile-generate=$counts/%p" "$2")
    TABERNA_BUILD=$(dirname "$binary") env -u RUSTFLAGS cargo run --locked --example training
    "$merger" merge --failure-mode=all --output "$1/profile" "$counts"
    "$merger" show --covered "$1/profile" | grep 'quinn_proto.*poll_transmit' >/dev/null || {
        echo "the training's worker has left no counts; set TMPDIR to a folder that every user can enter"
        exit 1
    }
}
