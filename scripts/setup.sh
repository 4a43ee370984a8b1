#!/usr/bin/env bash
# Installs the Debian packages that the build needs and that are missing, and says which.
# With --linters, also those that `make lint` needs. With --tests, also PL/Python.
set -euo pipefail

pg_config=${PG_CONFIG:-pg_config}
postgres_version=15
rust_version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")
linters=$([ "${1:-}" != --linters ] || echo yes)
tests=$([ "${1:-}" != --tests ] || echo yes)

has() { command -v "$1" >/dev/null; }
fail() { echo "$*" >&2 && exit 1; }
is_recent() { printf '%s\n' "$rust_version" "$1" | sort --version-sort --check=quiet; }
has_rust() { has cargo && is_recent "$(rustc --version 2>/dev/null | cut -d' ' -f2)"; }
has_libclang() { compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null || [ -n "${LIBCLANG_PATH:-}" ]; }
has_server() { has "$pg_config" && [ -x "$("$pg_config" --bindir 2>/dev/null)/initdb" ]; }
has_headers() { has "$pg_config" && [ -f "$("$pg_config" --includedir-server 2>/dev/null)/postgres.h" ]; }
has_plpython() { has "$pg_config" && [ -f "$("$pg_config" --pkglibdir 2>/dev/null)/plpython3.so" ]; }

apt_get() {
    has apt-get || fail "Some tools are missing, and this is not Debian. docs/install.md lists what to install."
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@")
    if [ "$(id -u)" = 0 ]; then "${command[@]}"; else sudo "${command[@]}"; fi
}

install() {
    echo "Installing missing packages: $*"
    apt_get update
    apt_get install --yes --no-install-recommends "$@" >/dev/null
}

missing=()
has cc || missing+=(build-essential)
has pkg-config || missing+=(pkg-config)
has_libclang || missing+=(libclang-dev)
has_server || missing+=("postgresql-$postgres_version")
has_headers || missing+=("postgresql-server-dev-$postgres_version")
[ -z "$linters" ] || has shellcheck || missing+=(shellcheck)
[ -z "$linters" ] || python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
[ -z "$tests" ] || has_plpython || missing+=("postgresql-plpython3-$postgres_version")
# Debian's own rustc is too old; its -web packages follow the releases.
has rustup || has_rust || missing+=(ca-certificates rustc-web cargo-web rustfmt-web rust-web-clippy)
[ ${#missing[@]} = 0 ] || install "${missing[@]}"

if has rustup; then
    has_rust || fail "pg_approx needs Rust $rust_version or later. Run: rustup update stable && rustup default stable"
    # pgrx formats the bindings that it generates.
    for tool in fmt:rustfmt ${linters:+clippy:clippy}; do
        if ! cargo "${tool%:*}" --version >/dev/null 2>&1; then
            echo "Installing missing Rust component: ${tool#*:}"
            rustup component add "${tool#*:}"
        fi
    done
fi
has_rust || fail "pg_approx needs Rust $rust_version or later. Install it with rustup."
case $("$pg_config" --version) in
    "PostgreSQL $postgres_version"*) ;;
    *) fail "pg_approx needs PostgreSQL $postgres_version. Set PG_CONFIG to its pg_config." ;;
esac
