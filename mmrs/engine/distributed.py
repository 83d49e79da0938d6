"""Distributed training and testing, on GPUs or CPUs."""

import os
import platform
import subprocess
from dataclasses import astuple
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed
from mmengine.dist import all_gather_object, get_world_size
from torch import Tensor, nn

from ..common.device.compute import Compute, gpu_count
from ..common.dist import RANK_VARIABLES, DistInfo, read_dist_info
from ..common.errors import InputError, plural

_LAUNCH_COMMANDS = {
    'pytorch': 'torchrun or tools/dist_train.sh',
    'slurm': 'srun or tools/slurm_train.sh',
    'mpi': 'mpirun',
}
_GLOO_TIMEOUT = 1800  # seconds, torch's default


def check_launcher(launcher: str, compute: Compute) -> None:
    """Raise an error unless the launcher started this process and its device supports distributed runs."""
    if launcher not in RANK_VARIABLES:
        return
    if (info := read_dist_info(launcher)) is None:
        variables = [names[0] for names in RANK_VARIABLES[launcher]]
        cause = f'{" or ".join(variables)} is not set'
        if launcher == 'slurm' and variables[0] in os.environ:
            cause = "this is the job's own script or shell"
        raise InputError(f'--launcher {launcher} must be started by {_LAUNCH_COMMANDS[launcher]}, but {cause}.')
    local_rank = info.local_rank
    if compute.is_cuda and compute.device.index != local_rank:
        raise InputError(
            f'Local rank {local_rank} must run on cuda:{local_rank}, but it is on '
            f'{compute.device} and sees {plural(gpu_count(), "GPU")}. Start no more processes than there are GPUs, '
            'let each process see all of them, and give --device without an index.'
        )
    if not (compute.is_cpu or compute.is_mmengine_device):
        raise InputError(f'{compute.device} does not support distributed runs. Use one process, or pass --device cpu.')


def export_mpi_ranks() -> None:
    """Set Open MPI's variables to the ranks of any MPI, since mmengine reads no others."""
    info = read_dist_info('mpi') or DistInfo()
    if 'MASTER_ADDR' not in os.environ:
        raise InputError("--launcher mpi needs MASTER_ADDR. Set it to the name of rank 0's machine, for every rank.")
    os.environ.update(zip(RANK_VARIABLES['mpi'][0], map(str, astuple(info)), strict=True))
    os.environ['LOCAL_RANK'] = str(info.local_rank)  # which picks the GPU from now on, since mmengine sets RANK


def init_gloo(launcher: str, dist_cfg: dict[str, Any]) -> None:
    """Start a process group on CPUs, which mmengine cannot do, since its launchers all select a GPU."""
    info = read_dist_info(launcher) or DistInfo()
    os.environ.update(RANK=str(info.rank), WORLD_SIZE=str(info.world_size), LOCAL_RANK=str(info.local_rank))
    if launcher == 'slurm' and 'MASTER_ADDR' not in os.environ:
        # A step may run on only some of the job's nodes.
        nodes = os.environ.get('SLURM_STEP_NODELIST') or os.environ['SLURM_NODELIST']
        command = ['scontrol', 'show', 'hostname', nodes]
        hosts = subprocess.run(command, capture_output=True, encoding='utf-8', check=True)
        os.environ['MASTER_ADDR'] = hosts.stdout.split()[0]
    os.environ.setdefault('MASTER_ADDR', '127.0.0.1')
    os.environ.setdefault('MASTER_PORT', str(dist_cfg.get('port') or 29500))
    distributed.init_process_group('gloo', timeout=timedelta(seconds=dist_cfg.get('timeout') or _GLOO_TIMEOUT))


def count_local_processes() -> int:
    """Count the processes on this machine. Every rank must call this together."""
    return all_gather_object(platform.node()).count(platform.node())


def running_statistics(model: nn.Module) -> list[Tensor]:
    """Return the running means and variances of the model's norm layers."""
    return [buffer for name, buffer in model.named_buffers() if name.endswith(('.running_mean', '.running_var'))]


def average_buffers(model: nn.Module) -> None:
    """Average the running statistics over the ranks. They differ without SyncBatchNorm, as on CPUs."""
    buffers = running_statistics(model)
    if get_world_size() == 1 or not buffers:
        return
    # Sum in float64, so that statistics that are already equal on all ranks stay bit-identical.
    total = torch.cat(buffers).double()
    distributed.all_reduce(total)
    means = (total / get_world_size()).split([len(buffer) for buffer in buffers])
    for buffer, mean in zip(buffers, means, strict=True):
        buffer.copy_(mean)
