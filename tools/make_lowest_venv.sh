#!/usr/bin/env bash
# Makes a virtual environment with the onedl stack, every extra and the test tools, in which each requirement has the
# lowest version that it allows: make_lowest_venv.sh FOLDER PYTHON
set -euo pipefail
venv=$1 python=$2
extras=onedl,fit,onnx,openvino,coco

"$python" -m venv "$venv"
for name in runtime ${extras//,/ }; do
  sed -nE 's/^([[:alnum:]_.-]+)>=([^,]+).*/\1==\2/p' "requirements/$name.txt"
done >"$venv/lowest.txt"
"$venv/bin/python" -m pip install --constraint "$venv/lowest.txt" --editable ".[$extras]" \
  --requirement requirements/tests.txt
