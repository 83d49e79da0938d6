"""The rank of this process among those that torchrun, Slurm or MPI started."""

import os
from dataclasses import dataclass

# Each launcher's environment variables for the rank, the world size and the local rank.
RANK_VARIABLES = {
    'pytorch': ('RANK', 'WORLD_SIZE', 'LOCAL_RANK'),
    'mpi': ('OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE', 'OMPI_COMM_WORLD_LOCAL_RANK'),
    'slurm': ('SLURM_PROCID', 'SLURM_NTASKS', 'SLURM_LOCALID'),
}


@dataclass(frozen=True)
class DistInfo:
    """A process's rank, the number of processes, and its rank on its own machine."""

    rank: int = 0
    world_size: int = 1
    local_rank: int = 0


def read_dist_info(launcher: str) -> DistInfo:
    rank, world_size, local_rank = RANK_VARIABLES[launcher]
    return DistInfo(
        int(os.environ.get(rank, 0)), int(os.environ.get(world_size, 1)), int(os.environ.get(local_rank, 0))
    )


def _is_slurm_shell() -> bool:
    """Tell whether this is a Slurm batch script or shell, which is a single process whatever SLURM_NTASKS says."""
    is_batch_script = 'SLURM_JOB_ID' in os.environ and 'SLURM_STEP_ID' not in os.environ
    return is_batch_script or 'SLURM_PTY_PORT' in os.environ


def get_dist_info() -> DistInfo:
    """Return the ranks that the innermost launcher set, since srun may start mpirun or torchrun."""
    for launcher, (rank, _, _) in RANK_VARIABLES.items():
        if rank in os.environ and not (launcher == 'slurm' and _is_slurm_shell()):
            return read_dist_info(launcher)
    return DistInfo(local_rank=int(os.environ.get('LOCAL_RANK', 0)))
