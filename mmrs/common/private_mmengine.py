"""The one private name of mmengine that reading a config needs. ``engine/private_mmengine.py`` has the runner's."""

from collections.abc import Callable
from functools import partial

from mmengine.config import Config

# Takes an entry of ``_base_`` and the config that holds it. Returns the base's path, and the registry scope to add.
BaseLookup = Callable[[str, str], tuple[str, str | None]]


def extend_base_lookup(lookup: Callable[[BaseLookup, str, str], tuple[str, str | None]]) -> None:
    """Make mmengine find base configs through ``lookup``, whose first argument is mmengine's own way.

    mmengine's public way, a table of packages, needs configs under ``PACKAGE/.mim``, which a checkout lacks, and adds
    a ``_scope_`` that would have to be a registry. If the private name is gone, bases are found by path only.
    """
    if stock := getattr(Config, '_get_cfg_path', None):
        Config._get_cfg_path = staticmethod(partial(lookup, stock))
