"""Diagnosing why torch cannot use the machine's NVIDIA GPU, with the command that fixes it."""

import os
import warnings

import torch

from ..env import installed_version
from ..errors import first_line
from .nvidia_driver import TORCH_INDEX, Driver, TorchBuild, find_driver, select_torch_build

_FIRST_TORCH_WITH_OUR_BUILDS = '2.9'  # the first release that has all of nvidia_driver.BUILDS


def kernel_error(device: torch.device) -> str | None:
    """Return the error from running a kernel on a device, or None if it runs.

    Allocating alone succeeds on a GPU that torch has no kernels for.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore')  # torch's own advice runs to a dozen lines
            torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        return first_line(error)
    return None


def _format_install_command(build: TorchBuild) -> str:
    versions = {name: version for name in ('torch', 'torchvision') if (version := installed_version(name))}
    if torch.__version__ < _FIRST_TORCH_WITH_OUR_BUILDS:
        return f'pip install --upgrade {" ".join(versions)} --index-url {TORCH_INDEX}/{build.name}'
    wanted = [f'{name}=={version.partition("+")[0]}+{build.name}' for name, version in versions.items()]
    return f'pip install {" ".join(wanted)} --extra-index-url {TORCH_INDEX}/{build.name}'


def explain_failure(driver: Driver, torch_cuda: str | None, failure: str) -> str:
    """Return the cause and the remedy. ``torch_cuda`` is this torch's CUDA version, and ``failure`` its error."""
    gpu, build = driver.gpus[0], select_torch_build(driver)
    if build is None:
        return f'torch cannot use {gpu.name}: the GPU is older than any that torch supports.'
    torch_major = int(torch_cuda.partition('.')[0]) if torch_cuda else None
    driver_text = f'the driver supports CUDA {driver.cuda[0]}.{driver.cuda[1]}'
    if torch_major is None:
        cause = 'this torch is built without CUDA'
    elif torch_major > driver.cuda[0]:
        cause = f'{driver_text}, and this torch needs CUDA {torch_cuda}'
    elif 'no kernel image' in failure:
        cause = f'this torch, built for CUDA {torch_cuda}, has no kernels for that GPU'
    else:
        return f'torch cannot use {gpu.name} ({failure}). Check with nvidia-smi that it is free and working.'

    steps = []
    if build.cuda_major > driver.cuda[0]:
        steps.append(f'Update the NVIDIA driver to one for CUDA {build.cuda_major}.')
    if build.cuda_major != torch_major or not steps:
        steps.append(f'Run: {_format_install_command(build)}')
    return f'torch cannot use {gpu.name}: {cause}. {" ".join(steps)}'


def diagnose_cuda(failure: str) -> str | None:
    """Explain why CUDA failed. Return None if there is no NVIDIA GPU, or CUDA_VISIBLE_DEVICES hides them all."""
    if os.environ.get('CUDA_VISIBLE_DEVICES') in ('', '-1'):
        return None
    driver = find_driver()
    return explain_failure(driver, torch.version.cuda, failure) if driver else None
