#!/usr/bin/env bash
# Runs every linter. Clippy sees the code of the chosen PostgreSQL's version.
set -euo pipefail
"$(dirname "$0")/setup.sh" --linters
# shellcheck source=scripts/env.sh
. "$(dirname "$0")/env.sh"
cd "$repository"

cargo fmt --all --check
cargo clippy --release --locked --workspace --all-targets --no-default-features --features "pg_approx/pg$major" -- -D warnings
shellcheck --external-sources .ci/run scripts/*.sh

linters=$tools/python
[ -x "$linters/bin/mypy" ] ||
    python3 -m pip install --quiet --disable-pip-version-check --root-user-action=ignore --target "$linters" 'ruff==0.17.8' 'mypy==2.5.0'
"$linters/bin/ruff" check --no-cache scripts
"$linters/bin/ruff" format --no-cache --check scripts
PYTHONPATH=$linters python3 -m mypy --strict --cache-dir=/dev/null scripts
