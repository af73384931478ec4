# shellcheck shell=bash
# What the scenarios share. They run inside the machines that tests/vm boots.
set -Eeuo pipefail
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"; journalctl --no-pager -n 30 -u taberna -u plain' ERR

config=/etc/taberna/taberna.toml

step() { echo "== $*"; }
same() { [ "$1" = "$2" ] || { echo "expected '$2', got '$1'" && false; }; }
fails() { if "$@"; then false; fi; }
status() { taberna status --json --config $config | jq -r "$1"; }
main_pid() { systemctl show --property MainPID --value "${1:-taberna}"; }

eventually() {
    for _ in $(seq 200); do
        "$@" && return
        sleep 0.3
    done
    false
}

# Runs a program from Debian 13.
from_trixie() {
    local loaders=(/root/trixie/lib/ld-linux*.so.*)
    "${loaders[0]}" --library-path /root/trixie/lib "/root/trixie/$1" "${@:2}"
}

# serves URL TEXT [OPTION...], on all three protocols. Without options, any certificate will do.
serves() {
    local url=$1 text=$2 protocol
    shift 2
    for protocol in --http1.1 --http2 --http3-only; do
        from_trixie curl -sS "${@:--k}" "$protocol" "$url" | grep "$text" >/dev/null || return
    done
}

self_signed() {
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 90 -subj "/CN=$1" -addext "subjectAltName=DNS:$1" \
        -addext basicConstraints=critical,CA:FALSE -keyout "$2.key" -out "$2.crt" 2>/dev/null
}
