#!/usr/bin/env bash
# Usage: install.sh LIBRARY [DESTDIR]
# Copies the extension into the PostgreSQL that PG_CONFIG names, with sudo if that takes it.
set -euo pipefail

pg_config=${PG_CONFIG:-pg_config}
repository=$(dirname "$0")/..
libraries=${2:-}$("$pg_config" --pkglibdir)
extensions=${2:-}$("$pg_config" --sharedir)/extension

command=(install)
if ! { mkdir -p "$libraries" "$extensions" 2>/dev/null && [ -w "$libraries" ] && [ -w "$extensions" ]; }; then
    echo "Using sudo to write to $libraries and $extensions"
    command=(sudo install)
fi
"${command[@]}" -D -m 755 "$1" "$libraries/pg_approx.so"
"${command[@]}" -D -m 644 -t "$extensions" "$repository/pg_approx.control" "$repository"/sql/pg_approx--*.sql
echo "Installed for $("$pg_config" --version). In a database, run: CREATE EXTENSION pg_approx;"
