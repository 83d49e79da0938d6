"""Libraries that mmrs can do without."""

import importlib
import importlib.util
from types import ModuleType

from .errors import InputError


def is_installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def import_extra(name: str, purpose: str, packages: str) -> ModuleType:
    """``purpose`` and ``packages`` complete the error: what needs it, and what to give to pip."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'{purpose} need the package {name}. Run: pip install {packages}') from error
