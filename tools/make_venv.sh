#!/usr/bin/env bash
# Makes the Makefile's virtual environment with pinned versions: make_venv.sh STACK FOLDER PYTHON
set -euo pipefail
stack=$1 venv=$2 python=$3
pins=requirements/pins/$stack.txt

fail() { echo "error: $*" >&2; exit 1; }

[ -f "$pins" ] || fail "STACK=$stack is not known. Use onedl or openmmlab."
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "The pinned versions need Python 3.11 or later. Name one, as in: make PYTHON=python3.11"
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv" ||
  fail "$python cannot make a virtual environment. Run: sudo apt-get install python3-venv"
pip=("$venv/bin/python" -m pip --disable-pip-version-check)
wheels=()

if [ "$stack" = openmmlab ]; then
  "${pip[@]}" install --constraint "$pins" torch numpy setuptools wheel ninja
  # mmcv's ops take about ten minutes to compile, and fit only one Python and torch.
  tag=$("$venv/bin/python" -c 'import sysconfig, torch
print(sysconfig.get_config_var("SOABI"), torch.__version__, "gpu" if torch.cuda.is_available() else "cpu", sep="-")')
  cache=${XDG_CACHE_HOME:-$HOME/.cache}/mmrs/mmcv-$tag
  if ! compgen -G "$cache/mmcv-*.whl" >/dev/null; then
    command -v c++ >/dev/null || fail "mmcv's ops need a C++ compiler. Run: sudo apt-get install g++"
    PATH=$PWD/$venv/bin:$PATH MAX_JOBS=$(getconf _NPROCESSORS_ONLN) "${pip[@]}" wheel --constraint "$pins" \
      --no-deps --no-cache-dir --no-build-isolation --wheel-dir "$cache" mmcv
  fi
  wheels=("$cache"/mmcv-*.whl)
fi

"${pip[@]}" install --constraint "$pins" ${wheels[@]+"${wheels[@]}"} --editable ".[$stack,onnx]" \
  --requirement requirements/tests.txt
[ "$stack" = openmmlab ] || "${pip[@]}" install --constraint "$pins" --requirement requirements/lint.txt timm
# Fails, with the command that mends it, where a system library is missing.
"$venv/bin/mmrs" info
