"""Importing mmseg and optional libraries, with a remedy for each known failure.

A stack is one family of mmengine, mmcv and mmsegmentation packages: OpenMMLab's originals, or OneDL's forks.
"""

import atexit
import gc
import importlib
import importlib.util
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import metadata
from pathlib import Path
from types import ModuleType

from .errors import InputError, first_line

STACKS = {
    'onedl': ('onedl-mmengine', 'onedl-mmcv', 'onedl-mmsegmentation', 'onedl-mmpretrain'),
    'openmmlab': ('mmengine', 'mmcv', 'mmcv-lite', 'mmsegmentation', 'mmpretrain'),
}

_INSTALL = 'In the mmrs checkout, run: pip install ".[onedl]"'
_REMEDIES = {  # keyed by a substring of the import error
    'libGL.so': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libgthread': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libglib': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libxcb': 'OpenCV needs a system library. Run: sudo apt-get install libxcb1',
    'libexpat': 'rasterio needs a system library. Run: sudo apt-get install libexpat1',
    'ftfy': 'mmsegmentation needs two packages that it does not declare. Run: pip install ftfy regex',
    "'regex'": 'mmsegmentation needs two packages that it does not declare. Run: pip install ftfy regex',
    'pkg_resources': 'The OpenMMLab packages need an older setuptools. Run: pip install "setuptools<80"',
    '_ext': "mmcv's ops are missing or were built for another torch. Run: pip install --force-reinstall "
    '--no-deps --no-cache-dir --no-build-isolation mmcv==2.1.0',
    'MMCV==': 'mmsegmentation refuses this mmcv. Run: pip install --no-build-isolation mmcv==2.1.0',
}


class StackError(ImportError):
    """An environment that cannot run mmseg. The message holds the command that fixes it."""


def disable_telemetry() -> None:
    """Turn off the telemetry of ONNX Runtime and huggingface_hub, unless the user has set their variables.

    Each reads its variable when it starts, and torch or timm may be the one to start it, so ``import mmrs`` does this.
    """
    for name in ('ORT_DISABLE_TELEMETRY', 'HF_HUB_DISABLE_TELEMETRY'):
        os.environ[name] = os.environ.get(name) or '1'


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def installed_stacks() -> dict[str, dict[str, str]]:
    """Return ``{stack: {distribution: version}}`` for what is installed."""
    found = {
        stack: {name: version for name in names if (version := installed_version(name))}
        for stack, names in STACKS.items()
    }
    return {stack: versions for stack, versions in found.items() if versions}


def _check_one_stack() -> None:
    stacks = installed_stacks()
    if not stacks:
        raise StackError(f'mmrs needs mmsegmentation, which is not installed. {_INSTALL}')
    if len(stacks) > 1:
        names = ' '.join(name for versions in stacks.values() for name in versions)
        raise StackError(
            "Both OneDL's and OpenMMLab's packages are installed, and they overwrite each other's files. "
            f'Run: pip uninstall -y {names}\nThen install only one of the two. {_INSTALL}'
        )


def _import_quietly(*modules: str) -> None:
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):  # onedl prints while it imports
            warnings.simplefilter('ignore')
            for module in modules:
                importlib.import_module(module)
    except (ImportError, AssertionError, OSError, RuntimeError) as error:
        remedy = next((text for clue, text in _REMEDIES.items() if clue in str(error)), _INSTALL)
        raise StackError(f'Importing {module} failed: {first_line(error)}.\n{remedy}') from error


def started_as_command() -> bool:
    """Tell whether this process is the ``mmrs`` command, or ``python -m mmrs``."""
    program = sys.argv[0] if sys.argv else ''
    if program == '-m':
        program = sys.orig_argv[-len(sys.argv)]
    return Path(program).stem == 'mmrs'


def _unfreeze_for_triton() -> None:
    if 'triton' in sys.modules:  # its bindings report every object that is still frozen at exit as a leak
        gc.unfreeze()


@contextmanager
def _pause_gc() -> Iterator[None]:
    """Pause garbage collection, which would spend a quarter of the import time scanning live objects."""
    was_enabled, num_modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if started_as_command() and len(sys.modules) > num_modules:
            gc.freeze()  # mmrs owns the process, so the imported objects need never be scanned, even at exit
            atexit.register(_unfreeze_for_triton)
        if was_enabled:
            gc.enable()


def import_base_libraries() -> None:
    """Import mmseg's dependencies, which suffice to run an exported model, or raise a :class:`StackError`."""
    _check_one_stack()
    with _pause_gc():
        _import_quietly('cv2', 'rasterio', 'torch', 'mmengine.device')


def register_all() -> None:
    """Check the mmseg stack and fill its registries. ``import mmrs`` has done so already."""
    import_base_libraries()
    with _pause_gc():
        _import_quietly('mmseg.models', 'mmseg.datasets', 'mmseg.engine')
        for package in ('models', 'datasets.scene_datasets', 'datasets.converted', 'evaluation.metric', 'engine'):
            importlib.import_module(f'..{package}', __package__)


def is_installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def import_extra(name: str, purpose: str, packages: str) -> ModuleType:
    """Import an optional library, or raise an error that says how to install it.

    Args:
        name: The module.
        purpose: The feature that needs the module, as a plural noun, such as 'ONNX files'.
        packages: The arguments for ``pip install``.
    """
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'{purpose} need the package {name}. Run: pip install {packages}') from error
