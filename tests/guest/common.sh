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

# Runs a program from Debian 13, which the machine may be itself.
from_trixie() {
    if [ ! -d /root/trixie ]; then
        "$@"
        return
    fi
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

add_tenants() {
    step "two tenants"
    for name in blue red; do
        adduser --quiet --system --group --home /srv/$name site-$name
        chmod 700 /srv/$name
        echo "$name's page" >/srv/$name/index.html
        self_signed $name.test /etc/taberna/$name
        cat >/etc/taberna/sites.d/$name.toml <<END
tenant = [{ name = "$name", user = "site-$name" }]
[[vhost]]
server_names = ["$name.test"]
document_root = "/srv/$name"
tenant = "$name"
access_log = "/var/log/taberna/$name.log"
tls = { cert = "$name.crt", key = "$name.key" }
END
    done
    systemctl reload taberna
    serves https://blue.test/ "blue's page"
    serves https://red.test/ "red's page"

    step "a bad configuration fails the reload, and changes nothing"
    echo 'document_rot = "/"' >/etc/taberna/sites.d/bad.toml
    fails systemctl reload taberna
    eventually sh -c "journalctl -u taberna | grep 'bad.toml:1: document_rot: unknown key'"
    serves https://blue.test/ "blue's page"
    rm /etc/taberna/sites.d/bad.toml
}

start_pebble() {
    [ -e /etc/pebble.crt ] || self_signed localhost /etc/pebble
    jq -n '{pebble: {listenAddress: "127.0.0.1:14000", managementListenAddress: "127.0.0.1:15000", httpPort: 80, tlsPort: 443,
        certificate: "/etc/pebble.crt", privateKey: "/etc/pebble.key"}}' >pebble.json
    PEBBLE_VA_NOSLEEP=1 PEBBLE_WFE_NONCEREJECT=0 PEBBLE_AUTHZREUSE=0 from_trixie pebble -config pebble.json &>pebble.log &
    eventually curl -sk -o /dev/null https://localhost:14000/dir
}

# Leaves its root in root.pem.
use_pebble() {
    printf '[server.acme]\ndirectory = "https://localhost:14000/dir"\nca_file = "/etc/pebble.crt"\n' >>$config
    curl -sSk -o root.pem https://localhost:15000/roots/0
}
