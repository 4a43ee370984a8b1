#!/usr/bin/env bash
# Runs a command against a throwaway cluster that has this build of pg_approx.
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
    if [ -f "$cluster/data/postmaster.pid" ]; then
        as_owner "$bindir/pg_ctl" stop --silent --mode=immediate -D "$cluster/data" || true
    fi
    if grep -s -B5 -A5 'terminated by signal' "$cluster/log" >&2; then
        echo "A backend crashed." >&2
        status=1
    elif [ "$status" != 0 ] && [ -z "${started:-}" ]; then
        cat "$cluster/log" >&2 || true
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
as_owner "$bindir/initdb" -D "$cluster/data" -U postgres --auth=trust --encoding=UTF8 --no-locale --no-sync >"$home/initdb.log"
as_owner "$bindir/pg_ctl" start --silent -D "$cluster/data" -l "$cluster/log" -p "$home$bindir/postgres" \
    -o "-c listen_addresses= -c unix_socket_directories=$cluster -c fsync=off"
started=yes

"$@"
