#!/usr/bin/env bash
# A private Ray head with the dashboard, in the project's root and environment.
#
#   cluster/local.sh              runs until Ctrl-C; other terminals join with `source .ray/env`
#   cluster/local.sh COMMAND...   runs COMMAND against the head, then stops the head
set -euo pipefail
cd "$(dirname "$0")/.."
make --silent setup
export PATH="$PWD/.venv/bin:$PATH"
exec python -m oga_ray.service.cluster.head "$@"
