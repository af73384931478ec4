# shellcheck shell=bash disable=SC2034  # The scripts that source this use the variables.
# Reads the arguments `[--arch amd64|arm64]` into the names that Debian, the kernel and Rust have for it.

own_architecture=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')
case "$*" in
'') architecture=$own_architecture ;;
'--arch '* | --arch=*) architecture=${*: -1} ;;
*) architecture= ;;
esac
architecture=${architecture#--arch=}
case $architecture in
amd64) cpu=x86_64 ;;
arm64) cpu=aarch64 ;;
*)
    echo "usage: $0 [--arch amd64|arm64]" >&2
    exit 2
    ;;
esac
triple=$cpu-unknown-linux-gnu
