"""Running on several processes, on CPUs too."""

import os
import subprocess

import torch
import torch.distributed as distributed
from mmengine.device import get_device
from mmengine.dist import get_world_size
from torch import nn

from ..common.errors import InputError

# Each launcher's names for the rank, the number of processes and the rank on this machine.
_VARIABLES = {
    'pytorch': ('RANK', 'WORLD_SIZE', 'LOCAL_RANK'),
    'slurm': ('SLURM_PROCID', 'SLURM_NTASKS', 'SLURM_LOCALID'),
    'mpi': ('OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE', 'OMPI_COMM_WORLD_LOCAL_RANK'),
}


def on_cpu() -> bool:
    return get_device() == 'cpu'


def check_launcher(launcher: str) -> None:
    if launcher in _VARIABLES and _VARIABLES[launcher][0] not in os.environ:
        starter = {
            'pytorch': 'torchrun or tools/dist_train.sh',
            'slurm': 'srun or tools/slurm_train.sh',
            'mpi': 'mpirun',
        }
        raise InputError(
            f'--launcher {launcher} needs to be started by {starter[launcher]}: {_VARIABLES[launcher][0]} is not set.'
        )


def init_gloo(launcher: str, port: int | None = None) -> None:
    """mmengine's launchers all begin by choosing a GPU."""
    for ours, theirs in zip(_VARIABLES['pytorch'], _VARIABLES[launcher], strict=True):
        os.environ[ours] = os.environ.get(theirs, '0')
    if launcher == 'slurm' and 'MASTER_ADDR' not in os.environ:
        hosts = subprocess.run(
            ['scontrol', 'show', 'hostname', os.environ['SLURM_NODELIST']], capture_output=True, text=True, check=True
        )
        os.environ['MASTER_ADDR'] = hosts.stdout.split()[0]
    os.environ.setdefault('MASTER_ADDR', '127.0.0.1')
    os.environ.setdefault('MASTER_PORT', str(port or 29500))
    distributed.init_process_group('gloo')


def average_buffers(model: nn.Module) -> None:
    """Without SyncBatchNorm, as on CPUs, each rank has running statistics of its own."""
    buffers = [
        buffer
        for module in model.modules()
        if not isinstance(module, nn.SyncBatchNorm)
        for name, buffer in module.named_buffers(recurse=False)
        if name.startswith('running_')
    ]
    if get_world_size() == 1 or not buffers:
        return
    # In double precision, the mean of equal values is that value.
    flat = torch.cat([buffer.flatten() for buffer in buffers]).double()
    distributed.all_reduce(flat)
    for buffer, values in zip(
        buffers, (flat / get_world_size()).split([buffer.numel() for buffer in buffers]), strict=True
    ):
        buffer.copy_(values.view_as(buffer))
