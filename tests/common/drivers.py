"""Stand-ins for NVIDIA's driver libraries."""

import shutil
import subprocess

import pytest

_CUDA = """
#include <string.h>
int cuDriverGetVersion(int *version) { *version = VERSION; return 0; }
int cuInit(unsigned flags) { return 0; }
int cuGetProcAddress_v2(const char *name, void **found, int version, unsigned long long flags, int *status) {
  *found = !strcmp(name, "cuDriverGetVersion") ? (void *)cuDriverGetVersion
         : !strcmp(name, "cuInit")             ? (void *)cuInit
         : !strcmp(name, "cuGetProcAddress")   ? (void *)cuGetProcAddress_v2 : 0;
  if (status) *status = !*found;
  return 0;
}
"""
_NVML = """
#include <string.h>
int nvmlInit(void) { return 0; }
int nvmlInit_v2(void) { return 0; }
int nvmlDeviceGetCount_v2(unsigned *count) { *count = GPUS; return 0; }
#if CAPABILITY
int nvmlDeviceGetHandleByIndex_v2(unsigned index, void **handle) { *handle = 0; return 0; }
int nvmlDeviceGetName(void *handle, char *name, unsigned size) { strcpy(name, "Test GPU"); return 0; }
int nvmlDeviceGetCudaComputeCapability(void *handle, int *major, int *minor) {
  *major = CAPABILITY / 10; *minor = CAPABILITY % 10; return 0;
}
#endif
"""


def build_driver(folder, version, capability=0, gpus=1):
    """Compile a fake driver, and return the environment variables that make a process load it.

    ``version`` is 12040 for CUDA 12.4, and ``capability`` is 75 for compute capability 7.5.
    """
    if not shutil.which('cc'):
        pytest.skip('the stand-in for a driver needs a C compiler')
    folder.mkdir(exist_ok=True)
    settings = [f'-DVERSION={version}', f'-DCAPABILITY={capability}', f'-DGPUS={gpus}']
    for name, source in (('libcuda.so.1', _CUDA), ('libnvidia-ml.so.1', _NVML)):
        command = ['cc', '-shared', '-fPIC', *settings, '-x', 'c', '-o', folder / name, '-']
        subprocess.run(command, input=source, text=True, check=True)
    return {'LD_LIBRARY_PATH': str(folder)}
