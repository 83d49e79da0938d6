"""The jobs as a Slurm array."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from .jobs import Job
from .scheduling import MMRS

_HEAD = """#!/bin/bash
# Written by `mmrs reproduce --slurm`. Give sbatch the partition and the time limit.
# A task that is run again skips what it has finished, and resumes its training.
#SBATCH --job-name=mmrs-{name}
#SBATCH --array=0-{last}
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --requeue
set -e
cd {folder}
mmrs() {{ {mmrs} "$@"; }}

case "$SLURM_ARRAY_TASK_ID" in
"""
_TAIL = """*)
  echo "There is no task '$SLURM_ARRAY_TASK_ID'. Start this script with sbatch." >&2
  exit 1
  ;;
esac
"""


def _task(number: int, job: Job) -> str:
    lines = [f'mkdir -p {shlex.quote(str(job.folder))}', f'exec >> {shlex.quote(str(job.log_file))} 2>&1']
    for step in job.steps(may_restart=True):
        lines.append(f'[ -e {shlex.quote(str(step.product))} ] || mmrs {shlex.join(step.command)}')
    return f'{number})  # {job.name}\n' + ''.join(f'  {line}\n' for line in (*lines, ';;'))


def array_script(name: str, jobs: Sequence[Job]) -> str:
    """One task a job, with one GPU each."""
    head = _HEAD.format(name=name, last=len(jobs) - 1, folder=shlex.quote(str(Path.cwd())), mmrs=shlex.join(MMRS))
    return head + ''.join(_task(number, job) for number, job in enumerate(jobs)) + _TAIL
