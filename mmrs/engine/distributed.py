"""Running on several processes, on CPUs too."""

import os
import platform
import subprocess
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed
from mmengine.dist import all_gather_object, get_world_size
from torch import Tensor, nn

from ..common.device.compute import Compute, gpu_count
from ..common.dist import RANK_VARIABLES, dist_info_for
from ..common.errors import InputError

_STARTERS = {'pytorch': 'torchrun or tools/dist_train.sh', 'slurm': 'srun or tools/slurm_train.sh', 'mpi': 'mpirun'}
_GLOO_TIMEOUT = 1800  # seconds, as torch has it


def check_launcher(launcher: str, compute: Compute) -> None:
    if launcher not in RANK_VARIABLES:
        return
    rank_variable = RANK_VARIABLES[launcher][0]
    if rank_variable not in os.environ:
        raise InputError(
            f'--launcher {launcher} needs to be started by {_STARTERS[launcher]}: {rank_variable} is not set.'
        )
    local_rank = dist_info_for(launcher).local_rank
    if compute.is_cuda and compute.device.index != local_rank:
        raise InputError(
            f'Process {local_rank} of this machine needs the card cuda:{local_rank} to itself, but has '
            f'{compute.device}, of {gpu_count()}. Start no more processes than there are cards, let each see them all, '
            'and give --device no number.'
        )
    if not (compute.is_cpu or compute.is_mmengine_device):
        raise InputError(f'Several processes cannot share {compute.device}. Start one, or pass --device cpu.')


def init_gloo(launcher: str, settings: dict[str, Any]) -> None:
    """mmengine's launchers all begin by choosing a GPU. ``settings`` are the config's ``dist_cfg``."""
    place = dist_info_for(launcher)
    os.environ.update(RANK=str(place.rank), WORLD_SIZE=str(place.world_size), LOCAL_RANK=str(place.local_rank))
    if launcher == 'slurm' and 'MASTER_ADDR' not in os.environ:
        hosts = subprocess.run(
            ['scontrol', 'show', 'hostname', os.environ['SLURM_NODELIST']], capture_output=True, text=True, check=True
        )
        os.environ['MASTER_ADDR'] = hosts.stdout.split()[0]
    os.environ.setdefault('MASTER_ADDR', '127.0.0.1')
    os.environ.setdefault('MASTER_PORT', str(settings.get('port') or 29500))
    distributed.init_process_group('gloo', timeout=timedelta(seconds=settings.get('timeout') or _GLOO_TIMEOUT))


def processes_on_this_machine() -> int:
    """Every rank must ask at once."""
    return all_gather_object(platform.node()).count(platform.node())


def running_statistics(model: nn.Module) -> list[Tensor]:
    """The means and variances of its norms."""
    return [buffer for name, buffer in model.named_buffers() if name.endswith(('.running_mean', '.running_var'))]


def average_buffers(model: nn.Module) -> None:
    """Without SyncBatchNorm, as on CPUs, each rank has running statistics of its own."""
    buffers = running_statistics(model)
    if get_world_size() == 1 or not buffers:
        return
    # In double precision, the mean of equal values is that value.
    total = torch.cat(buffers).double()
    distributed.all_reduce(total)
    means = (total / get_world_size()).split([len(buffer) for buffer in buffers])
    for buffer, mean in zip(buffers, means, strict=True):
        buffer.copy_(mean)
