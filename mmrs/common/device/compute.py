"""Choosing a device and a precision, and running and timing work there.

Device-specific code belongs here, except for the ops' choice of kernels. A run chooses a :class:`Compute` once, and
passes it on.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from mmengine.device import get_device
from torch import Tensor

from ..dist import get_dist_info
from ..errors import InputError, first_line, logger, require_choice
from ..private_torch import cpu_has_bfloat16
from .cpu import core_count, usable_threads
from .gpu_diagnostics import diagnose_cuda, kernel_error
from .ram import available_memory

PRECISIONS = ('fp32', 'tf32', 'bf16', 'fp16')
_AUTOCAST_TYPES = {'bf16': torch.bfloat16, 'fp16': torch.float16}
_MAX_WORKERS = 8
_MAX_TIMED_CALLS, _TIMING_SECONDS = 30, 0.5
_saved_num_threads: list[int] = []  # torch's thread count on entry to each open adaptive_num_threads block


def _is_ampere_or_later(device: torch.device) -> bool:
    return device.type == 'cuda' and torch.cuda.get_device_capability(device)[0] >= 8


def has_fast_bfloat16(device: torch.device) -> bool:
    """Tell whether the hardware supports bf16 natively. Emulated bf16 is slower than fp32."""
    return cpu_has_bfloat16() if device.type == 'cpu' else _is_ampere_or_later(device)


def native_precisions(device: torch.device) -> list[str]:
    """Return the precisions that the hardware supports natively."""
    is_native = {
        'fp32': True,
        'tf32': _is_ampere_or_later(device),
        'bf16': has_fast_bfloat16(device),
        'fp16': device.type != 'cpu',
    }
    return [precision for precision in PRECISIONS if is_native[precision]]


def gpu_count() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def pixels_per_batch(device: torch.device) -> int:
    """Return the batch size for prediction, in pixels.

    A CPU is fastest while the feature maps fit in its cache; a GPU wants more work at once.
    """
    return 512 * 512 if device.type == 'cpu' else 4 * 512 * 512


def to_device(data: Any, device: torch.device) -> Any:
    """Move data to a device, without blocking on CUDA. Only pinned data is copied in parallel with computation."""
    return data.to(device, non_blocking=device.type == 'cuda')


def pin_memory(tensor: Tensor, device: torch.device) -> Tensor:
    return tensor.pin_memory() if device.type == 'cuda' else tensor


@dataclass(frozen=True)
class Compute:
    """The device and the precision of a run."""

    device: torch.device
    precision: str = 'fp32'
    fallback_reason: str | None = None  # why the CPU was chosen, although the machine has a GPU

    @property
    def is_cpu(self) -> bool:
        return self.device.type == 'cpu'

    @property
    def is_cuda(self) -> bool:
        return self.device.type == 'cuda'

    @property
    def is_mmengine_device(self) -> bool:
        """Whether this is mmengine's default accelerator, which its launchers support. False for the CPU and MPS."""
        return self.device.type == get_device() and self.device.type not in ('cpu', 'mps')

    @property
    def is_mixed(self) -> bool:
        """Whether the precision is mixed: bf16 or fp16 under autocast."""
        return self.precision in _AUTOCAST_TYPES

    @property
    def hardware(self) -> str:
        if self.is_cpu:
            return f'cpu ({usable_threads(torch.get_num_threads())} of {core_count()} cores)'
        if self.is_cuda:
            gpu = torch.cuda.get_device_properties(self.device)
            return f'{self.device} ({gpu.name}, {gpu.total_memory / 2**30:.0f} GiB)'
        return str(self.device)

    def __str__(self) -> str:
        return f'{self.hardware} in {self.precision}'

    def autocast(self) -> AbstractContextManager[Any]:
        """Return the autocast context for the forward pass."""
        return torch.autocast(self.device.type, _AUTOCAST_TYPES[self.precision]) if self.is_mixed else nullcontext()

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Select the GPU for the block, and allow TF32 in every precision but fp32. Wrap the whole run in it."""
        if not self.is_cuda:
            yield
            return
        with torch.cuda.device(self.device), _allow_tf32(self.precision != 'fp32'):
            yield

    def synchronize(self) -> None:
        """Wait until the device has finished its queued work."""
        if self.is_cuda:
            torch.cuda.synchronize(self.device)
        elif self.device.type == 'mps':
            torch.mps.synchronize()

    def reset_peak_memory(self) -> None:
        if self.is_cuda:
            torch.cuda.reset_peak_memory_stats(self.device)
        elif self.device.type == 'mps':
            torch.mps.empty_cache()

    def peak_memory(self) -> int | None:
        """Return the peak bytes on the device since the last reset. None on a CPU, where torch does not count."""
        if self.is_cuda:
            return torch.cuda.max_memory_allocated(self.device)
        if self.device.type == 'mps':
            return torch.mps.driver_allocated_memory()  # includes freed blocks, until the reset empties the cache
        return None

    def free_memory(self) -> int:
        """Return the bytes of RAM that this process may take, or on CUDA the free ones plus torch's reserve."""
        if self.is_cuda:
            return torch.cuda.mem_get_info(self.device)[0] + torch.cuda.memory_reserved(self.device)
        return available_memory()

    def set_device(self) -> None:
        """Make this the current CUDA device, which is where mmengine puts the model and the data."""
        if self.is_cuda:
            torch.cuda.set_device(self.device)

    def build_grad_scaler(self, **settings: Any) -> Any:
        if torch.__version__ >= '2.3':
            return torch.amp.GradScaler(self.device.type, **settings)
        if not self.is_cuda:
            raise InputError(
                f'This torch cannot train in fp16 on {self.device}. Use --precision fp32, or upgrade torch.'
            )
        return torch.cuda.amp.GradScaler(**settings)

    def loader_workers(self, processes: int = 1) -> int:
        """Return the number of dataloader workers for each of the ``processes`` that share this machine."""
        cores = core_count() // processes
        if self.is_cpu:  # leave most cores to the network
            return min(cores // 4, 2)
        return min(max(cores - 1, 1), _MAX_WORKERS)

    def has_fused_optimizer(self, optimizer: str) -> bool:
        """Tell whether ``fused=True`` works here. It is faster, and skips overflowed fp16 steps without a host sync."""
        is_adam = optimizer in ('Adam', 'AdamW', 'MuonAdamW')
        if self.is_cuda:  # before torch 2.6, the kernels may reject a channels-last 1x1 convolution's gradient
            return (is_adam or optimizer == 'SGD') and torch.__version__ >= '2.6'
        return is_adam and self.is_cpu and torch.__version__ >= '2.4'


@contextmanager
def _allow_tf32(allowed: bool) -> Iterator[None]:
    matmul, convolutions = torch.backends.cuda.matmul, torch.backends.cudnn
    try:
        previous = matmul.allow_tf32, convolutions.allow_tf32
    except RuntimeError:  # the caller has set torch's newer fp32_precision, which cannot be mixed with allow_tf32
        previous = None
    if previous:
        matmul.allow_tf32 = convolutions.allow_tf32 = allowed
    try:
        yield
    finally:
        if previous:
            matmul.allow_tf32, convolutions.allow_tf32 = previous


def gpu_index(name: str | None = None) -> int:
    """Return the index in a name such as 'cuda:1', or else the local rank modulo the number of GPUs."""
    named = (name or '').partition(':')[2]
    if named.isdecimal():
        return int(named)
    local_rank = get_dist_info().local_rank
    return local_rank % gpu_count() if gpu_count() else local_rank


def _get_local_gpu() -> torch.device:
    return torch.device('cuda', gpu_index())


def _select_best_device() -> tuple[torch.device, str | None]:
    """Return the best working device, and the reason if a GPU exists but cannot be used."""
    # get_device() also gives 'cpu' if torch cannot use the GPU, so try CUDA anyway to learn why.
    candidate = _get_local_gpu() if get_device() in ('cpu', 'cuda') else torch.device(get_device())
    failure = kernel_error(candidate)
    if failure is None:
        return candidate, None
    fallback_reason = diagnose_cuda(failure) if candidate.type == 'cuda' else None
    if fallback_reason is None and get_device() != 'cpu':  # not an NVIDIA GPU
        fallback_reason = f'torch cannot use {candidate} ({failure}).'
    return torch.device('cpu'), fallback_reason


def _parse_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise InputError(f'The device {name} is not known. Use a name such as cpu, cuda, cuda:1 or mps.') from error
    if device.type == 'cuda' and device.index is None:
        device = _get_local_gpu()
    if device.type == 'cuda' and 0 < gpu_count() <= device.index:
        raise InputError(f'The device {name} cannot be used: the last GPU is cuda:{gpu_count() - 1}.')
    if failure := kernel_error(device):
        fallback_reason = diagnose_cuda(failure) if device.type == 'cuda' else None
        cause = f': {fallback_reason}\n' if fallback_reason else f' ({failure[:80]}). '
        raise InputError(f'The device {name} cannot be used{cause}Try --device cpu.')
    return device


def _resolve_precision(device: torch.device, precision: str) -> str:
    native = native_precisions(device)
    if precision == 'amp':
        return 'bf16' if device.type == 'cpu' else 'fp16'
    if precision == 'fastest':
        return 'bf16' if 'bf16' in native else 'fp16' if device.type == 'cuda' else 'fp32'
    if precision == 'tf32_or_fp32':
        return 'tf32' if 'tf32' in native else 'fp32'
    require_choice('precision', precision, PRECISIONS)
    if precision in native:
        return precision
    if precision == 'tf32':
        logger.warning(f'{device} has no TF32, which needs an NVIDIA GPU from Ampere on. Using fp32.')
        return 'fp32'
    if precision == 'bf16' and device.type == 'mps':
        raise InputError('torch lacks some convolutions in bf16 on mps. Use --precision fp16 or fp32.')
    logger.warning(f'{device} has no native {precision}, so this may be far slower than --precision {native[-1]}.')
    return precision


def choose_compute(device: str | torch.device | None = None, precision: str = 'fp32') -> Compute:
    """Choose the device and the precision of a run.

    Args:
        device: A device or its name. By default, the best one that works.
        precision: One of :data:`PRECISIONS`; 'amp' for fp16 on a GPU and bf16 on a CPU; 'tf32_or_fp32' for TF32 where
            the GPU has it and else fp32; or 'fastest' for native bf16, else fp16 on CUDA, else fp32.
    """
    chosen, fallback_reason = _select_best_device() if device is None else (_parse_device(device), None)
    if precision == 'fp16' and chosen.type == 'cpu' and device is None:  # with --device cpu, fp16 is emulated
        reason = f', and {fallback_reason}' if fallback_reason else '.'
        raise InputError(f'fp16 needs a GPU{reason}\nOn a CPU, use --precision bf16.')
    compute = Compute(chosen, _resolve_precision(chosen, precision), fallback_reason)
    try:
        compute.autocast()
    except RuntimeError as error:
        raise InputError(
            f'This torch cannot compute in {compute.precision} on {chosen} ({first_line(error)}). '
            'Use --precision fp32, or upgrade torch.'
        ) from error
    return compute


def cpu_fallback_warning(compute: Compute) -> str | None:
    return compute.fallback_reason and f'Running on the CPU, which is far slower, because {compute.fallback_reason}'


def max_threads() -> int:
    """Return torch's thread count from before :func:`adaptive_num_threads` lowered it."""
    return _saved_num_threads[0] if _saved_num_threads else torch.get_num_threads()


@contextmanager
def adaptive_num_threads() -> Iterator[Callable[[], None]]:
    """Limit torch's threads to the free cores during the block. Yield a function that updates the limit."""

    def set_threads(count: int) -> None:
        if count != torch.get_num_threads():
            torch.set_num_threads(count)

    _saved_num_threads.append(torch.get_num_threads())
    limit = _saved_num_threads[0]
    try:
        set_threads(usable_threads(limit))
        yield lambda: set_threads(usable_threads(limit, max_interval=float('inf')))
    finally:
        set_threads(_saved_num_threads.pop())


@contextmanager
def num_threads(count: int) -> Iterator[None]:
    previous = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


def measure_median_seconds(function: Callable[[], Any], compute: Compute, min_calls: int = 3) -> float:
    """Return the median time of several calls. The caller must warm up, since a first call is slower."""
    timings: list[float] = []
    while len(timings) < min_calls or (len(timings) < _MAX_TIMED_CALLS and sum(timings) < _TIMING_SECONDS):
        compute.synchronize()
        start = time.perf_counter()
        function()
        compute.synchronize()
        timings.append(time.perf_counter() - start)
    return statistics.median(timings)
