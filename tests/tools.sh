# shellcheck shell=bash
# Installs the clients and peers that tests and benchmarks use. Source it, then call what you need.
# Packages come from apt. The rest goes into one cache folder, which TABERNA_TOOLS names for the tests.

export TABERNA_TOOLS="${TABERNA_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/taberna-tools}"
mkdir -p "$TABERNA_TOOLS/bin"

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Lists those of the packages that a dpkg database lacks.
lacking() {
    local database=$1 package
    shift
    for package; do
        [ "$(dpkg-query --admindir="$database" -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | sed -n 1p)" = installed ] || echo "$package"
    done
}

need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This script installs with apt. On another system, install these yourself: $*" >&2
        return
    fi
    local missing
    mapfile -t missing < <(lacking /var/lib/dpkg "$@")
    [ ${#missing[@]} = 0 ] && return
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

need_python() {
    need_packages python3-venv
    [ -x "$TABERNA_TOOLS/venv/bin/pip" ] || python3 -m venv "$TABERNA_TOOLS/venv"
    "$TABERNA_TOOLS/venv/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# The mirror that apt uses for Debian, or nothing, for debootstrap's own.
debian_mirror() {
    # shellcheck disable=SC2016  # The variable is apt's.
    apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

# need_debian SUITE[-PURPOSE] PACKAGE...: that release of Debian, in a folder of that name.
need_debian() {
    local suite=${1%%-*} root=$TABERNA_TOOLS/$1 missing
    shift
    if [ ! -x "$root/usr/sbin/policy-rc.d" ]; then
        need_packages debootstrap debian-archive-keyring
        echo "Setting up Debian $suite in $root" >&2
        as_root rm -rf "$root"
        as_root apt-get update -qq
        # shellcheck disable=SC2046  # No mirror must be no argument.
        as_root debootstrap --variant=minbase "$suite" "$root" $(debian_mirror) >/dev/null
        # Installing a server must not start it.
        printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$root/usr/sbin/policy-rc.d"
    fi
    mapfile -t missing < <(lacking "$root/var/lib/dpkg" "$@")
    [ ${#missing[@]} = 0 ] && return
    echo "Installing ${missing[*]} from Debian $suite" >&2
    as_root chroot "$root" apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive chroot "$root" apt-get install -y -qq --no-install-recommends "${missing[@]}" &>/dev/null
    as_root chroot "$root" apt-get clean
}

# Debian 13 has curl and nginx with HTTP/3, and OpenSSL 3.5.
need_trixie() {
    need_debian trixie "$@"
}

# Debian 14, while in testing, has the current nginx, Caddy and lighttpd. They are only unpacked,
# since lighttpd's package cannot be configured in a folder. Delete the folder to get newer ones.
need_current_peers() {
    local root=$TABERNA_TOOLS/forky package
    if [ ! -e "$root/unpacked" ]; then
        need_packages debootstrap debian-archive-keyring
        echo "Unpacking servers from Debian forky in $root" >&2
        as_root rm -rf "$root"
        as_root apt-get update -qq
        # An older debootstrap has no script by the name of this release.
        as_root debootstrap --variant=minbase --download-only \
            --include=caddy,lighttpd,lighttpd-mod-openssl,nginx forky "$root" "$(debian_mirror)" sid >/dev/null
        for package in "$root"/var/cache/apt/archives/*.deb; do
            as_root dpkg-deb --extract "$package" "$root"
        done
        as_root touch "$root/unpacked"
    fi
    debian_command forky caddy /usr/bin/caddy
    debian_command forky lighttpd /usr/sbin/lighttpd
    debian_command forky nginx /usr/sbin/nginx
}

# debian_command SUITE NAME PROGRAM: makes the command NAME, which runs PROGRAM from that release without a chroot.
debian_command() {
    local root=$TABERNA_TOOLS/$1 name=$2 program=$3 libraries loaders
    libraries=$root/usr/lib/$(uname -m)-linux-gnu
    loaders=("$libraries"/ld-linux*.so.*)
    printf '#!/bin/sh\nOPENSSL_CONF=/dev/null exec "%s" --library-path "%s" "%s" "$@"\n' "${loaders[0]}" "$libraries" "$root$program" >"$TABERNA_TOOLS/bin/$name.new"
    chmod +x "$TABERNA_TOOLS/bin/$name.new"
    mv "$TABERNA_TOOLS/bin/$name.new" "$TABERNA_TOOLS/bin/$name"
}

# Makes the command nginx-stable. The package is only unpacked, since installing it would start a server on port 80.
need_stable_nginx() {
    [ -x "$TABERNA_TOOLS/bin/nginx-stable" ] && return
    need_packages libpcre2-8-0
    local folder=$TABERNA_TOOLS/nginx-stable
    mkdir -p "$folder"
    as_root apt-get update -qq
    (cd "$folder" && apt-get download -qq nginx 2>/dev/null && dpkg-deb --extract nginx_*.deb .)
    ln -sf "$folder/usr/sbin/nginx" "$TABERNA_TOOLS/bin/nginx-stable"
}

need_test_clients() {
    need_packages apache2-utils build-essential chromium curl fonts-dejavu-core goaccess haproxy iproute2 libnss3-tools \
        nghttp2-client openssl procps slowhttptest wrk zstd
    need_python aioquic redbot
    need_stable_nginx
    need_trixie curl openssl pebble
    debian_command trixie pebble /usr/bin/pebble
    debian_command trixie pebble-challtestsrv /usr/bin/pebble-challtestsrv
    debian_command trixie curl-h3 /usr/bin/curl
    debian_command trixie openssl-3.5 /usr/bin/openssl
}

# cargo-deny is built without optimisation, because it runs for only seconds.
need_cargo_deny() {
    local version=0.22.2
    [ "$("$TABERNA_TOOLS/bin/cargo-deny" --version 2>/dev/null)" != "cargo-deny $version" ] || return 0
    echo "Building cargo-deny $version" >&2
    cargo install --quiet --locked --debug --config profile.dev.debug=false --root "$TABERNA_TOOLS" "cargo-deny@$version"
}

need_package_checkers() {
    need_packages curl iproute2 lintian man-db openssl systemd testssl.sh
}

# For cargo's `runner` key: what runs a test executable as root.
root_runner() {
    if [ "$(id -u)" = 0 ]; then
        echo "['env']"
    else
        echo "['sudo', '--preserve-env=TABERNA_TOOLS,TABERNA_SYSROOT,TABERNA_BUILD,TABERNA_SOAK,TABERNA_OTHER_BUILD']"
    fi
}
