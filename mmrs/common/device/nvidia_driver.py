"""What NVIDIA's driver says of itself and its cards, and the build of torch that fits them.

The installer runs this file before anything is installed, so it needs the standard library alone.
"""

import ctypes
from dataclasses import dataclass

TORCH_INDEX = 'https://download.pytorch.org/whl'
Version = tuple[int, int]


@dataclass(frozen=True)
class Gpu:
    name: str = 'an NVIDIA card'
    capability: Version | None = None


@dataclass(frozen=True)
class Driver:
    cuda: Version  # the newest that it runs
    gpus: tuple[Gpu, ...]


@dataclass(frozen=True)
class TorchBuild:
    """One of torch's CUDA builds. Any driver of the same major version runs it."""

    name: str
    cuda_major: int
    min_capability: Version
    max_capability: Version

    def serves(self, card: Gpu) -> bool:
        return card.capability is None or self.min_capability <= card.capability <= self.max_capability


# Those of the pinned releases of torch, the preferred one first.
BUILDS = (TorchBuild('cu130', 13, (7, 5), (99, 0)), TorchBuild('cu126', 12, (5, 0), (9, 9)))


def _library(*names: str) -> ctypes.CDLL | None:
    for name in names:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    return None


def _succeeds(library: ctypes.CDLL, function: str, *arguments: object) -> bool:
    """Old drivers lack some functions."""
    return hasattr(library, function) and getattr(library, function)(*arguments) == 0


def _card(nvml: ctypes.CDLL, index: int) -> Gpu:
    handle, name = ctypes.c_void_p(), ctypes.create_string_buffer(96)
    major, minor = ctypes.c_int(), ctypes.c_int()
    is_known = (
        _succeeds(nvml, 'nvmlDeviceGetHandleByIndex_v2', index, ctypes.byref(handle))
        and _succeeds(nvml, 'nvmlDeviceGetName', handle, name, len(name))
        and _succeeds(nvml, 'nvmlDeviceGetCudaComputeCapability', handle, ctypes.byref(major), ctypes.byref(minor))
    )
    return Gpu(name.value.decode(errors='replace'), (major.value, minor.value)) if is_known else Gpu()


def find_driver() -> Driver | None:
    """None where there is no driver, or it has no card. Asking does not start CUDA."""
    cuda, nvml = _library('libcuda.so.1', 'nvcuda.dll'), _library('libnvidia-ml.so.1', 'nvml.dll')
    version, count = ctypes.c_int(), ctypes.c_uint()
    if cuda is None or nvml is None or not _succeeds(cuda, 'cuDriverGetVersion', ctypes.byref(version)):
        return None
    if not _succeeds(nvml, 'nvmlInit_v2'):
        return None
    _succeeds(nvml, 'nvmlDeviceGetCount_v2', ctypes.byref(count))
    gpus = tuple(_card(nvml, index) for index in range(count.value))
    _succeeds(nvml, 'nvmlShutdown')
    return Driver((version.value // 1000, version.value % 1000 // 10), gpus) if gpus else None


def select_torch_build(driver: Driver) -> TorchBuild | None:
    """The build for the most cards. Where the driver is too old for it, the one to use after an update."""

    def merit(build: TorchBuild) -> tuple[int, bool]:
        return sum(map(build.serves, driver.gpus)), build.cuda_major <= driver.cuda[0]

    best = max(BUILDS, key=merit)
    return best if any(map(best.serves, driver.gpus)) else None


if __name__ == '__main__':
    found = find_driver()
    chosen = found and select_torch_build(found)
    print(chosen.name if chosen else 'cpu')
