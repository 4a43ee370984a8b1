#!/usr/bin/env bash
# Usage: regress.sh OUTPUT_DIRECTORY
# Runs tests/sql against the cluster that the environment names, and prints any difference.
set -euo pipefail

pg_config=${PG_CONFIG:-pg_config}
tests=$(dirname "$0")/../tests
names=(setup)
for file in "$tests"/sql/*.sql; do
    [ "$file" = "$tests/sql/setup.sql" ] || names+=("$(basename "$file" .sql)")
done

mkdir -p "$1"
"$(dirname "$("$pg_config" --pgxs)")/../test/regress/pg_regress" \
    --bindir="$("$pg_config" --bindir)" --inputdir="$tests" --outputdir="$1" "${names[@]}" ||
    { cat "$1/regression.diffs" && exit 1; }
