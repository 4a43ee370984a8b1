#!/usr/bin/env bash
# Installs from the Debian package, the tarball and a clone of the last commit, each into a server of its own,
# and runs there the README's query that needs no model.
set -euo pipefail
"$(dirname "$0")/build.sh"
# shellcheck source=scripts/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=scripts/cluster.sh
. "$repository/scripts/cluster.sh"

mapfile -t packages < <("$repository/scripts/package.sh")

from_package() {
    dpkg-deb --extract "${packages[1]}" "$home/package"
    cp "$home/package/usr/lib/postgresql/$major/lib/"* "$home$("$pg_config" --pkglibdir)"
    cp "$home/package/usr/share/postgresql/$major/extension/"* "$home$("$pg_config" --sharedir)/extension"
}

from_tarball() {
    tar --extract --file "${packages[0]}" --directory "$home"
    DESTDIR=$home PG_CONFIG=$pg_config "$home/$(basename "${packages[0]}" .tar.gz)/install.sh"
}

from_clone() {
    git clone --quiet "file://$repository" "$home/clone"
    # The clone gets a copy of the dependencies that are already built.
    mkdir -p "$home/clone/target"
    cp -a "$target/release" "$home/clone/target"
    env --unset=CARGO_TARGET_DIR --unset=MAKEFLAGS make --silent -C "$home/clone" install PG= PG_CONFIG="$pg_config" DESTDIR="$home"
    rm -rf "$home/clone"
}

for source in package tarball clone; do
    copy_server
    "from_$source" >/dev/null
    create 5432
    start 5432
    # shellcheck disable=SC2016
    awk '/^```/ { inside = /sql/ && ++blocks == 2; next } inside' "$repository/README.md" | sql --output=/dev/null --file=- --command='\o' \
        --tuples-only --command='SELECT calls < rows_considered / 2 FROM approx.last_run' | grep --quiet t
    stop 5432
    rm -rf "${cluster:?}/5432"
    echo "ok: the README's query, installed from the $source"
done
