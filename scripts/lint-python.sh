#!/usr/bin/env bash
# Usage: lint-python.sh ENVIRONMENT_DIRECTORY
# Runs ruff and mypy on the examples, from a Python environment that it makes the first time.
set -euo pipefail

examples=$(dirname "$0")/../examples
if [ ! -x "$1/bin/mypy" ]; then
    python3 -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check 'ruff==0.17.8' 'mypy==2.5.0'
fi
"$1/bin/ruff" check --no-cache "$examples"
"$1/bin/ruff" format --no-cache --check "$examples"
"$1/bin/mypy" --strict --cache-dir=/dev/null "$examples"
