"""Querying NVIDIA's driver and its GPUs, and selecting the build of torch that fits them.

The installer runs this file before anything is installed, so it may import only the standard library.
"""

import ctypes
from dataclasses import dataclass

TORCH_INDEX = 'https://download.pytorch.org/whl'
Version = tuple[int, int]


@dataclass(frozen=True)
class Gpu:
    """A GPU's name and compute capability, if the driver reports them."""

    name: str = 'an NVIDIA GPU'
    capability: Version | None = None


@dataclass(frozen=True)
class Driver:
    """An NVIDIA driver and its GPUs."""

    cuda: Version  # the newest CUDA version that the driver supports
    gpus: tuple[Gpu, ...]


@dataclass(frozen=True)
class TorchBuild:
    """A CUDA build of torch, which runs on any driver of the same major CUDA version."""

    name: str
    cuda_major: int
    min_capability: Version
    max_capability: Version

    def supports(self, gpu: Gpu) -> bool:
        return gpu.capability is None or self.min_capability <= gpu.capability <= self.max_capability


# The CUDA builds of the pinned torch releases, in order of preference.
BUILDS = (TorchBuild('cu130', 13, (7, 5), (99, 0)), TorchBuild('cu126', 12, (5, 0), (9, 9)))


def _load_library(*names: str) -> ctypes.CDLL | None:
    for name in names:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    return None


def _try_call(library: ctypes.CDLL, function: str, *arguments: object) -> bool:
    """Call a driver function, and tell whether it succeeded. Old drivers lack some functions."""
    return hasattr(library, function) and getattr(library, function)(*arguments) == 0


def _query_gpu(nvml: ctypes.CDLL, index: int) -> Gpu:
    handle, name = ctypes.c_void_p(), ctypes.create_string_buffer(96)
    major, minor = ctypes.c_int(), ctypes.c_int()
    is_known = (
        _try_call(nvml, 'nvmlDeviceGetHandleByIndex_v2', index, ctypes.byref(handle))
        and _try_call(nvml, 'nvmlDeviceGetName', handle, name, len(name))
        and _try_call(nvml, 'nvmlDeviceGetCudaComputeCapability', handle, ctypes.byref(major), ctypes.byref(minor))
    )
    return Gpu(name.value.decode(errors='replace'), (major.value, minor.value)) if is_known else Gpu()


def find_driver() -> Driver | None:
    """Query the driver, without starting CUDA. Return None if there is no driver or no GPU."""
    cuda, nvml = _load_library('libcuda.so.1', 'nvcuda.dll'), _load_library('libnvidia-ml.so.1', 'nvml.dll')
    version, count = ctypes.c_int(), ctypes.c_uint()
    if cuda is None or nvml is None or not _try_call(cuda, 'cuDriverGetVersion', ctypes.byref(version)):
        return None
    if not _try_call(nvml, 'nvmlInit_v2'):
        return None
    _try_call(nvml, 'nvmlDeviceGetCount_v2', ctypes.byref(count))
    gpus = tuple(_query_gpu(nvml, index) for index in range(count.value))
    _try_call(nvml, 'nvmlShutdown')
    return Driver((version.value // 1000, version.value % 1000 // 10), gpus) if gpus else None


def select_torch_build(driver: Driver) -> TorchBuild | None:
    """Select the build that supports the most GPUs. It may need a newer driver than the installed one."""

    def score(build: TorchBuild) -> tuple[int, bool]:
        return sum(map(build.supports, driver.gpus)), build.cuda_major <= driver.cuda[0]

    best = max(BUILDS, key=score)
    return best if any(map(best.supports, driver.gpus)) else None


if __name__ == '__main__':
    found = find_driver()
    chosen = found and select_torch_build(found)
    print(chosen.name if chosen else 'cpu')
