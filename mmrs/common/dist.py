"""The rank of this process among those that torchrun, Slurm or MPI started."""

import os
from contextlib import suppress
from dataclasses import dataclass

import psutil

from .errors import InputError

# Each launcher's environment variables for the rank, the world size and the local rank, from the innermost launcher.
RANK_VARIABLES = {
    'pytorch': [('RANK', 'WORLD_SIZE', 'LOCAL_RANK')],
    'mpi': [
        ('OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE', 'OMPI_COMM_WORLD_LOCAL_RANK'),  # Open MPI
        ('MV2_COMM_WORLD_RANK', 'MV2_COMM_WORLD_SIZE', 'MV2_COMM_WORLD_LOCAL_RANK'),  # MVAPICH 2
        ('MVP_COMM_WORLD_RANK', 'MVP_COMM_WORLD_SIZE', 'MVP_COMM_WORLD_LOCAL_RANK'),  # MVAPICH 3
        ('PMI_RANK', 'PMI_SIZE', 'MPI_LOCALRANKID'),  # MPICH, Intel MPI and Microsoft's
        ('PMIX_RANK', 'PMIX_SIZE', 'PMIX_LOCAL_RANK'),  # most PMIx launchers set only the rank
    ],
    'slurm': [('SLURM_PROCID', 'SLURM_NTASKS', 'SLURM_LOCALID')],
}
_FIRST_RESERVED_STEP = 0xFFFFFFF0  # Slurm numbers the steps of a batch script and of salloc's shell from here on


@dataclass(frozen=True)
class DistInfo:
    """A process's rank, the number of processes, and its rank on its own machine."""

    rank: int = 0
    world_size: int = 1
    local_rank: int = 0


def _read_number(*names: str) -> int | None:
    """Return the first of these environment variables that holds a whole number."""
    return next((int(value) for name in names if (value := os.environ.get(name, '').strip()).isdecimal()), None)


def _is_in_terminal_task() -> bool:
    """Tell whether this process was started from the task to which ``srun --pty`` gave a terminal."""
    task = _read_number('SLURM_TASK_PID')
    if task == os.getpid():
        return False
    for pid in filter(None, (task, os.getpid())):  # a container may hide the task's process
        with suppress(psutil.Error, AttributeError):  # Windows has no terminal()
            return psutil.Process(pid).terminal() is not None
    return False


def _is_slurm_shell() -> bool:
    """Tell whether this is a Slurm batch script or shell, which is a single process whatever SLURM_NTASKS says."""
    if _read_number('SLURM_PROCID'):
        return False
    step = _read_number('SLURM_STEP_ID', 'SLURM_STEPID')
    if step is None:
        return 'SLURM_JOB_ID' in os.environ or 'SLURM_PTY_PORT' in os.environ
    # An srun in such a shell passes SLURM_PTY_PORT on to its tasks, so that variable does not tell by itself.
    return step >= _FIRST_RESERVED_STEP or ('SLURM_PTY_PORT' in os.environ and _is_in_terminal_task())


def _is_set_by_srun(variable: str) -> bool:
    """Tell whether a rank is from ``srun --mpi``. Slurm's own variables are then used, as it may be inherited."""
    if 'SLURM_PROCID' not in os.environ:
        return False
    if variable == 'PMI_RANK':
        return 'PMI_JOBID' in os.environ and 'MPI_LOCALRANKID' not in os.environ
    return variable == 'PMIX_RANK' and os.environ.get('PMIX_NAMESPACE', 'slurm').startswith('slurm')


def _read_ranks(rank_name: str, size_name: str, local_name: str) -> DistInfo:
    rank = _read_number(rank_name) or 0
    size = _read_number(size_name, 'SLURM_STEP_NUM_TASKS' if rank_name == 'SLURM_PROCID' else 'WORLD_SIZE') or 1
    if rank >= size:
        raise InputError(
            f'{rank_name} is {rank}, but {size_name} is {os.environ.get(size_name) or "not set"}. Set {size_name} to '
            f'the number of processes, or unset {rank_name} to run only one.'
        )
    local_names = [local_name, 'PMI_LOCAL_RANK', 'PALS_LOCAL_RANKID', 'LOCAL_RANK']
    if rank_name.startswith('PMI') and rank == _read_number('SLURM_PROCID'):
        local_names.append('SLURM_LOCALID')
    return DistInfo(rank, size, _read_number(*local_names) or 0)


def read_dist_info(launcher: str) -> DistInfo | None:
    """Return the ranks that one kind of launcher set, or None if it did not start this process."""
    for names in RANK_VARIABLES[launcher]:
        if _read_number(names[0]) is None:
            continue
        if _is_set_by_srun(names[0]):
            return read_dist_info('slurm')
        info = _read_ranks(*names)
        return None if launcher == 'slurm' and info.world_size > 1 and _is_slurm_shell() else info
    return None


def get_dist_info() -> DistInfo:
    """Return the ranks that the innermost launcher set, since srun may start mpirun or torchrun."""
    found = filter(None, map(read_dist_info, RANK_VARIABLES))
    return next(found, DistInfo(local_rank=_read_number('LOCAL_RANK') or 0))
