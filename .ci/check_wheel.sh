#!/usr/bin/env bash
# Installs mmrs from a built wheel and from a git URL, outside the checkout, on top of an environment
# that has mmseg, and runs the main job: check_wheel.sh VENV
set -euo pipefail
checkout=$PWD
python=$(cd "$1" && pwd)/bin/python
stack=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" . >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
tar -tf "$scratch"/dist/*.tar.gz >"$scratch/sdist.txt"
grep -q '/CITATION.cff$' "$scratch/sdist.txt"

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
  [ -f "$own/mmrs/configs/papers.bib" ]
  # mim reads the index, its metafiles and their configs from .mim.
  env/bin/python - "$own/mmrs/.mim" <<'PYTHON'
import pathlib, sys, yaml
folder = pathlib.Path(sys.argv[1])
read = lambda name: yaml.safe_load((folder / name).read_bytes())
configs = [model['Config'] for name in read('model-index.yml')['Import'] for model in read(name)['Models']]
assert configs and all((folder / name).is_file() for name in configs)
PYTHON

  # The demo is prepare, train from a config that inherits mmrs::, test and predict.
  env/bin/mmrs demo --out demo --iterations 2 >demo.log 2>&1 || { cat demo.log; exit 1; }
  [ -s demo/metrics.json ]
  [ -s demo/map.tif ]
  grep -q "'mmrs::sudnet/" demo/config.py

  # mmengine alone reads that config, and the example project finds its base and its own head.
  env/bin/python -W ignore -c 'import mmengine; assert mmengine.Config.fromfile("demo/config.py").model.backbone'
  cp -r "$checkout/examples/own_head" project
  env/bin/mmrs info project/gated.py >info.log
  grep -q GatedHead info.log
  echo "Installed and ran: $source"
done
