#!/usr/bin/env bash
# Installs mmrs from a built wheel and from a git URL, outside the checkout, on top of an environment
# that has mmseg, and runs the main job by config name: check_wheel.sh VENV
set -euo pipefail
checkout=$PWD
python=$(cd "$1" && pwd)/bin/python
stack=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }

for source in "$scratch"/dist/*.whl "git+file://$checkout"; do
  folder=$(mktemp -d "$scratch/user.XXXX")
  cd "$folder"
  "$python" -m venv env
  own=$(env/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
  # The stack is lent by path, which leaves the checkout's editable install behind.
  echo "$stack" >"$own/stack.pth"
  before=$(env/bin/pip list --format freeze | grep -v '^mmrs=')
  env/bin/pip install --quiet --force-reinstall --no-deps "$source"
  env/bin/pip install --quiet "mmrs==$(env/bin/mmrs --version | cut -d' ' -f2)"
  diff <(echo "$before") <(env/bin/pip list --format freeze | grep -v '^mmrs=')
  [ -f "$own/mmrs/configs/_base_/runtime.py" ]

  # The demo is prepare, train by config name, test and predict.
  env/bin/mmrs demo --out demo --iterations 2 >demo.log 2>&1 || { cat demo.log; exit 1; }
  [ -s demo/metrics.json ]
  [ -s demo/map.tif ]
  echo "Installed and ran: $source"
done
