#!/usr/bin/env bash
# Usage: with-cluster.sh [--peers] COMMAND...
# Runs a command against a throwaway cluster that has this build of pg_approx, and pgvector if setup.sh --tests has
# fetched it. With --peers, ports 5433 and 5434 are two more servers that preload pg_approx beside other extensions,
# 5435 is a hot standby, and 5436 is for killing.
set -euo pipefail
"$(dirname "$0")/build.sh"
# shellcheck source=scripts/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=scripts/cluster.sh
. "$repository/scripts/cluster.sh"

copy_server
install_build
install_pgvector
create 5432
if [ "$1" = --peers ]; then
    shift
    for port in 5433 5434 5436; do as_owner cp -a "$cluster/5432" "$cluster/$port"; done
    start 5433 "-c shared_preload_libraries=pg_stat_statements,auto_explain,pg_approx"
    start 5434 "-c shared_preload_libraries=pg_approx,auto_explain,pg_stat_statements"
    start 5436
    start 5432 "-c wal_keep_size=4GB"
    as_owner "$programs/pg_basebackup" -D "$cluster/5435" --write-recovery-conf --checkpoint=fast --no-sync
    start 5435
else
    start 5432
fi
started=yes
export PG_CONFIG=$pg_config

"$@"
