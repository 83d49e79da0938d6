#!/usr/bin/env bash
# slurm_train.sh PARTITION JOB_NAME CONFIG [flags of train.py]
# GPUS, GPUS_PER_NODE, CPUS_PER_TASK and SRUN_ARGS are as in mmseg.
set -euo pipefail
: "${3:?Usage: slurm_train.sh PARTITION JOB_NAME CONFIG [flags]}"
gpus=${GPUS:-4}
per_node=${GPUS_PER_NODE:-$((gpus < 4 ? gpus : 4))}
read -ra extra <<<"${SRUN_ARGS:-}"
exec srun --partition "$1" --job-name "$2" --gres "gpu:$per_node" --ntasks "$gpus" --ntasks-per-node "$per_node" \
  --cpus-per-task "${CPUS_PER_TASK:-5}" --kill-on-bad-exit=1 ${extra[@]+"${extra[@]}"} \
  "${PYTHON:-python}" -u "$(dirname "$0")/train.py" "${@:3}" --launcher slurm
