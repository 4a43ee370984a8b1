# shellcheck shell=bash
# Sourced after env.sh: throwaway clusters, in a private directory that is deleted when the script ends.
#
# They run from a private copy of the installation and listen only on a socket in that directory, so they
# need no privileges and cannot disturb an installed extension or another cluster.
# shellcheck disable=SC2154

# Not TMPDIR: a socket's path must be short, and the cluster's owner must be able to reach it.
home=$(mktemp -d /tmp/pg_approx.XXXXXX)
cluster=$home/cluster
umask 022
chmod 755 "$home"
mkdir -m 700 "$cluster"
[ "$(id -u)" != 0 ] || chown nobody "$cluster"
for name in "${!PG@}"; do [[ $name == PG || $name == PG_CONFIG || $name == PGRX_* ]] || unset "$name"; done
export PGHOST=$cluster PGPORT=5432 PGUSER=postgres PGDATABASE=postgres
# The tests' mock endpoint is on loopback.
export no_proxy=127.0.0.1

# initdb refuses root.
as_owner() {
    if [ "$(id -u)" = 0 ]; then
        (cd "$cluster" && setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@")
    else
        (cd "$cluster" && "$@")
    fi
}

finish() {
    local status=$?
    for lock in "$cluster"/*/postmaster.pid; do
        [ ! -f "$lock" ] || as_owner "$programs/pg_ctl" stop --silent --mode=immediate -D "$(dirname "$lock")" || true
    done
    # The tests kill backends of port 5436 on purpose.
    if grep -s 'terminated by signal' "$cluster"/*.log /dev/null | grep -v '/5436.log:.* signal 9' >&2; then
        grep -s -B5 -A5 'terminated by signal' "$cluster"/*.log >&2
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

# Copies the chosen PostgreSQL under `home` without pg_approx, and sets `programs` to its programs.
# The server finds its libraries and extensions relative to its own binary.
copy_server() {
    local option directory how=--symbolic-link
    # The cluster's owner may be unable to follow a link into the repository.
    [[ $pg_config == /usr/* ]] || how=--preserve=mode
    for option in --bindir --pkglibdir --sharedir; do
        directory=$("$pg_config" "$option")
        mkdir -p "$home$directory"
        cp -R --no-clobber "$how" "$directory/." "$home$directory"
        find "$home$directory" -name 'pg_approx*' -not -type d -delete
    done
    programs=$home$("$pg_config" --bindir)
    for option in postgres pg_ctl pg_upgrade; do cp --remove-destination "$("$pg_config" --bindir)/$option" "$programs"; done
    PATH=$programs:$PATH
    # A fetched server's modules must get its own libpq.
    [[ $pg_config != "$tools"/postgresql-* ]] || extend LD_LIBRARY_PATH "$home$("$pg_config" --libdir)"
}

install_build() { DESTDIR=$home "$repository/scripts/package.sh" --install >/dev/null; }

# Adds the pgvector that setup.sh has fetched, unless the server has its own.
install_pgvector() {
    local fetched=$tools/pgvector-$major extensions
    extensions=$home$("$pg_config" --sharedir)/extension
    [ -d "$fetched" ] && [ ! -e "$extensions/vector.control" ] || return 0
    install -m 755 "$fetched/vector.so" "$home$("$pg_config" --pkglibdir)"
    install -m 644 "$fetched"/vector{.control,--*.sql} "$extensions"
}

# Usage: create PORT [INITDB_OPTIONS...]
create() {
    as_owner "$programs/initdb" -D "$cluster/$1" -U postgres --auth=trust --encoding=UTF8 --no-locale --no-sync "${@:2}" >"$home/initdb.log"
}

# Usage: start PORT [SERVER_OPTIONS]
start() {
    as_owner "$programs/pg_ctl" start --silent -D "$cluster/$1" -l "$cluster/$1.log" \
        -o "-p $1 -c listen_addresses= -c unix_socket_directories=$cluster -c fsync=off ${2:-}"
}

stop() { as_owner "$programs/pg_ctl" stop --silent -D "$cluster/$1"; }

sql() { psql --no-psqlrc --quiet --set=ON_ERROR_STOP=1 "$@"; }
