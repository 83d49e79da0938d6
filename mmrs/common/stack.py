"""Finding out which mmseg stack is installed, and what to do if it is broken."""

import importlib
import io
import warnings
from contextlib import redirect_stdout
from importlib import metadata

from .errors import first_line

STACKS = {
    'onedl': ('onedl-mmengine', 'onedl-mmcv', 'onedl-mmsegmentation', 'onedl-mmpretrain'),
    'openmmlab': ('mmengine', 'mmcv', 'mmcv-lite', 'mmsegmentation', 'mmpretrain'),
}

_INSTALL = 'In the mmrs checkout, run: pip install ".[onedl]"'
_REMEDIES = {
    'libGL.so': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libgthread': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libglib': 'OpenCV needs system libraries. Run: sudo apt-get install libgl1 libglib2.0-0',
    'libxcb': 'OpenCV needs a system library. Run: sudo apt-get install libxcb1',
    'libexpat': 'rasterio needs a system library. Run: sudo apt-get install libexpat1',
    'ftfy': 'mmsegmentation needs two packages that it does not declare. Run: pip install ftfy regex',
    "'regex'": 'mmsegmentation needs two packages that it does not declare. Run: pip install ftfy regex',
    'pkg_resources': 'This stack needs an older setuptools. Run: pip install "setuptools<80"',
    '_ext': "mmcv's ops are missing or were built for another torch. Run: pip install --force-reinstall "
    '--no-deps --no-cache-dir --no-build-isolation mmcv==2.1.0',
    'MMCV==': 'mmsegmentation refuses this mmcv. Run: pip install --no-build-isolation mmcv==2.1.0',
}


class StackError(ImportError):
    """The environment cannot run mmseg. The message holds the command that mends it."""


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def installed_stacks() -> dict[str, dict[str, str]]:
    """For each stack with a distribution installed, their versions."""
    found = {
        stack: {name: version for name in names if (version := installed_version(name))}
        for stack, names in STACKS.items()
    }
    return {stack: versions for stack, versions in found.items() if versions}


def load_stack() -> None:
    """Import mmseg, or raise a :class:`StackError`."""
    stacks = installed_stacks()
    if not stacks:
        raise StackError(f'mmrs needs mmsegmentation, and no stack of it is installed. {_INSTALL}')
    if len(stacks) > 1:
        names = ' '.join(name for versions in stacks.values() for name in versions)
        raise StackError(
            "Both the onedl and the openmmlab stack are installed, and they overwrite each other's files. "
            f'Run: pip uninstall -y {names}\nThen install one of them. {_INSTALL}'
        )
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):  # onedl prints while it imports
            warnings.simplefilter('ignore')
            for module in ('cv2', 'rasterio', 'mmseg.models', 'mmseg.datasets', 'mmseg.engine'):
                importlib.import_module(module)
    except (ImportError, AssertionError, OSError, RuntimeError) as error:
        remedy = next((text for clue, text in _REMEDIES.items() if clue in str(error)), _INSTALL)
        raise StackError(f'Importing {module} failed: {first_line(error)}.\n{remedy}') from error
