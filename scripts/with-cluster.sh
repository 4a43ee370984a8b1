#!/usr/bin/env bash
# Usage: with-cluster.sh [--peers] COMMAND...
# Runs a command against a throwaway cluster that has this build of pg_approx. With --peers, ports 5433
# and 5434 are two more servers that preload it beside other extensions, and 5435 is a hot standby.
#
# The cluster runs from a private copy of the installation and listens only on a socket in a private
# directory, so it needs no privileges and cannot disturb an installed extension or another cluster.
set -euo pipefail

pg_config=${PG_CONFIG:-pg_config}
repository=$(cd "$(dirname "$0")/.." && pwd)
bindir=$("$pg_config" --bindir)
# Not TMPDIR: a socket's path must be short, and the cluster's owner must be able to reach it.
home=$(mktemp -d /tmp/pg_approx.XXXXXX)
cluster=$home/cluster

# initdb refuses root.
as_owner() {
    if [ "$(id -u)" = 0 ]; then
        (cd / && setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@")
    else
        "$@"
    fi
}

finish() {
    local status=$?
    for lock in "$cluster"/*/postmaster.pid; do
        [ ! -f "$lock" ] || as_owner "$bindir/pg_ctl" stop --silent --mode=immediate -D "$(dirname "$lock")" || true
    done
    if grep -s -B5 -A5 'terminated by signal' "$cluster"/*.log >&2; then
        echo "A backend crashed." >&2
        status=1
    elif [ "$status" != 0 ] && [ -z "${started:-}" ]; then
        cat "$cluster"/*.log >&2 || true
    fi
    rm -rf "$home"
    exit "$status"
}
trap finish EXIT
trap 'exit 130' INT TERM

# The server finds its libraries and extensions relative to its own binary.
umask 022
chmod 755 "$home"
for directory in "$bindir" "$("$pg_config" --pkglibdir)" "$("$pg_config" --sharedir)"; do
    mkdir -p "$home$directory"
    cp -Rsn "$directory/." "$home$directory"
done
cp --remove-destination "$bindir/postgres" "$home$bindir"
make --silent --no-print-directory -C "$repository" install DESTDIR="$home" PG_CONFIG="$pg_config" >/dev/null

mkdir -m 700 "$cluster"
[ "$(id -u)" != 0 ] || chown nobody "$cluster"
unset "${!PG@}"
export PG_CONFIG=$pg_config PGHOST=$cluster PGPORT=5432 PGUSER=postgres PGDATABASE=postgres PATH=$bindir:$PATH
# The tests' mock endpoint is on loopback, and needs no key.
export no_proxy=127.0.0.1 OPENAI_API_KEY=

# Usage: start PORT [SERVER_OPTIONS]
start() {
    as_owner "$bindir/pg_ctl" start --silent -D "$cluster/$1" -l "$cluster/$1.log" -p "$home$bindir/postgres" \
        -o "-p $1 -c listen_addresses= -c unix_socket_directories=$cluster -c fsync=off ${2:-}"
}

as_owner "$bindir/initdb" -D "$cluster/5432" -U postgres --auth=trust --encoding=UTF8 --no-locale --no-sync >"$home/initdb.log"
if [ "$1" = --peers ]; then
    shift
    for port in 5433 5434; do as_owner cp -a "$cluster/5432" "$cluster/$port"; done
    start 5433 "-c shared_preload_libraries=pg_stat_statements,auto_explain,pg_approx"
    start 5434 "-c shared_preload_libraries=pg_approx,auto_explain,pg_stat_statements"
    start 5432 "-c wal_keep_size=4GB"
    as_owner "$bindir/pg_basebackup" -D "$cluster/5435" --write-recovery-conf --checkpoint=fast --no-sync
    start 5435
else
    start 5432
fi
started=yes

"$@"
