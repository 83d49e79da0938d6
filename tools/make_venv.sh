#!/usr/bin/env bash
# Makes the Makefile's virtual environment with pinned versions: make_venv.sh STACK FOLDER PYTHON [dev]
# With dev, it adds the test tools and linters to one that it has made. TORCH_BUILD names a build of torch, such as
# cpu, cu126 or pypi, in place of the one that fits this machine.
set -euo pipefail
stack=$1 venv=$2 python=$3 part=${4:-main}
pins=requirements/pins/$stack.txt
log=$venv/install.log
pip=("$venv/bin/python" -m pip --disable-pip-version-check)

fail() { echo "error: $*" >&2; exit 1; }

# step TITLE COMMAND...: one line on the screen, and the command's output in the log.
step() {
  echo "  $1"
  echo "== $1" >>"$log"
  "${@:2}" >>"$log" 2>&1 || { tail -n 15 "$log" >&2; fail "That step failed. All of its output is in $log."; }
}

# is_reachable INDEX: it soon gives up, so that a closed network costs seconds.
is_reachable() {
  "${pip[@]}" index versions torch --isolated --index-url "$1" --retries 0 --timeout 10 >>"$log" 2>&1
}

# The pins have wheels for Apple silicon from macOS 14 on. Elsewhere pip would fail late, and not say why.
check_mac() {
  local machine release
  machine=$("$python" -c 'import platform; print(platform.machine())')
  [ "$machine" = arm64 ] ||
    fail "$python is built for Intel Macs, where torch ends at 2.2.2, too old for the pinned versions." \
      "On Apple silicon, name an arm64 Python, as in: make PYTHON=/opt/homebrew/bin/python3." \
      "On an Intel Mac, see \"On a Mac\" in docs/install.md."
  release=$(sw_vers -productVersion)
  [ "${release%%.*}" -ge 14 ] ||
    fail "The pinned versions need macOS 14 or later, and this is $release." \
      "In a conda environment with conda-forge's rasterio=1.4.4, run: pip install --prefer-binary \".[onedl,fit,openvino]\""
}

install_torch() {
  local build=${TORCH_BUILD:-} names=(torch) wanted=() name
  [ "$stack" = openmmlab ] || names+=(torchvision)
  if [ -z "$build" ]; then
    # On a Mac, PyPI's build is the only one, and drives its GPU.
    if [ "$(uname)" = Darwin ]; then build=pypi; else build=$("$venv/bin/python" mmrs/common/device/nvidia_driver.py); fi
  fi
  local index=https://download.pytorch.org/whl/$build
  if [ "$build" != pypi ] && ! is_reachable "$index"; then
    echo "  torch's index for the $build build cannot be reached, so PyPI's build takes its place"
    build=pypi
  fi
  if [ "$build" = pypi ]; then
    step "torch, from PyPI (up to 3 GB)" "${pip[@]}" install --constraint "$pins" "${names[@]}"
    return
  fi
  # With the build in the version, pip replaces another build of the same release.
  for name in "${names[@]}"; do wanted+=("$(grep "^$name==" "$pins")+$build"); done
  step "torch, the $build build" "${pip[@]}" install --constraint "$pins" --extra-index-url "$index" "${wanted[@]}"
}

# mmcv's ops fit only one Python and one build of torch, so the wheel is kept under their names.
install_mmcv() {
  local tag cache
  step "build tools" "${pip[@]}" install --constraint "$pins" numpy setuptools wheel ninja
  tag=$("$venv/bin/python" -W ignore -c 'import sysconfig, torch
print(sysconfig.get_config_var("SOABI"), torch.__version__, "gpu" if torch.cuda.is_available() else "cpu", sep="-")')
  cache=${XDG_CACHE_HOME:-$HOME/.cache}/mmrs/mmcv-$tag
  if ! compgen -G "$cache/mmcv-*.whl" >/dev/null; then
    command -v c++ >/dev/null || fail "mmcv's ops need a C++ compiler. Run: sudo apt-get install g++"
    # Python's own flags ask for debugging information, which is slow to write for torch's headers.
    step "compiling mmcv (ten minutes or more)" \
      env PATH="$(cd "$venv/bin" && pwd):$PATH" MAX_JOBS="${MAX_JOBS:-$(getconf _NPROCESSORS_ONLN)}" \
      CFLAGS="${CFLAGS:--O2 -g0 -DNDEBUG}" CXXFLAGS="${CXXFLAGS:--O2 -g0 -DNDEBUG}" \
      "${pip[@]}" wheel --constraint "$pins" --no-deps --no-cache-dir --no-build-isolation --wheel-dir "$cache" mmcv
  fi
  step "mmcv" "${pip[@]}" install --force-reinstall --no-deps "$cache"/mmcv-*.whl
}

[ -f "$pins" ] || fail "STACK=$stack is not known. Use onedl or openmmlab."
if [ "$part" = dev ]; then
  tools=(--requirement requirements/tests.txt)
  [ "$stack" = openmmlab ] || tools+=(--requirement requirements/lint.txt --requirement requirements/docs.txt)
  step "test tools and linters" "${pip[@]}" install --constraint "$pins" "${tools[@]}"
  # In a folder that only their tests import from, since mmpretrain fails to import where it finds transformers 5.
  [ "$stack" = openmmlab ] || step "test oracles" "${pip[@]}" install --constraint "$pins" --upgrade \
    --target "$venv/oracles" --requirement requirements/oracles.txt
  exit
fi

[ "$(uname)" != Darwin ] || check_mac
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "The pinned versions need Python 3.11 or later. Name one, as in: make PYTHON=python3.11"
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv" ||
  fail "$python cannot make a virtual environment. Run: sudo apt-get install python3-venv"
echo "Installing into $venv, with pip's output in $log"
: >"$log"
install_torch
[ "$stack" != openmmlab ] || install_mmcv
extras=$stack,onnx,openvino,coco
[ "$stack" = openmmlab ] || extras+=,fit  # timm needs torchvision
step "mmrs and mmsegmentation" "${pip[@]}" install --constraint "$pins" --editable ".[$extras]"
# Fails, with the command that fixes it, where a system library is missing. Warns of a GPU that torch cannot use.
"$venv/bin/mmrs" info | tee -a "$log" | grep '^device'
