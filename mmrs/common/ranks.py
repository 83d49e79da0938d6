"""This process's place among those that torchrun, Slurm or MPI started."""

import os
from dataclasses import dataclass

# Each launcher's names for the rank, the number of processes and the rank on this machine.
RANK_VARIABLES = {
    'pytorch': ('RANK', 'WORLD_SIZE', 'LOCAL_RANK'),
    'mpi': ('OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE', 'OMPI_COMM_WORLD_LOCAL_RANK'),
    'slurm': ('SLURM_PROCID', 'SLURM_NTASKS', 'SLURM_LOCALID'),
}


@dataclass(frozen=True)
class Place:
    rank: int = 0
    ranks: int = 1
    local_rank: int = 0


def place_under(launcher: str) -> Place:
    rank, ranks, local_rank = RANK_VARIABLES[launcher]
    return Place(int(os.environ.get(rank, 0)), int(os.environ.get(ranks, 1)), int(os.environ.get(local_rank, 0)))


def _is_slurm_shell() -> bool:
    """A batch script or an interactive shell gets the job's task count too, though it is one process."""
    is_batch_script = 'SLURM_JOB_ID' in os.environ and 'SLURM_STEP_ID' not in os.environ
    return is_batch_script or 'SLURM_PTY_PORT' in os.environ


def own_place() -> Place:
    """The innermost launcher counts: srun may start mpirun or torchrun."""
    for launcher, (rank, _, _) in RANK_VARIABLES.items():
        if rank in os.environ and not (launcher == 'slurm' and _is_slurm_shell()):
            return place_under(launcher)
    return Place(local_rank=int(os.environ.get('LOCAL_RANK', 0)))
