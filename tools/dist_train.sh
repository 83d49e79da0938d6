#!/usr/bin/env bash
# One process per GPU, or on CPUs over gloo: dist_train.sh CONFIG PROCESSES [flags of train.py]
set -euo pipefail
exec bash "$(dirname "$0")/torchrun.sh" "${2:?Usage: dist_train.sh CONFIG PROCESSES [flags]}" train.py "$1" "${@:3}"
