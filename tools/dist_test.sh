#!/usr/bin/env bash
# One process per GPU, or on CPUs over gloo: dist_test.sh CONFIG CHECKPOINT PROCESSES [flags of test.py]
set -euo pipefail
exec bash "$(dirname "$0")/torchrun.sh" "${3:?Usage: dist_test.sh CONFIG CHECKPOINT PROCESSES [flags]}" test.py "$1" "$2" "${@:4}"
