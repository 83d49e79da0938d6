"""Finding a trained model that is named by ``hf://``. It is then read like any other file."""

import os
import re
from dataclasses import replace
from pathlib import Path

from ..common.errors import InputError, logger
from ..common.files import PathLike

_MODEL_FILE = 'model.pth'


def is_hub_name(source: PathLike) -> bool:
    return bool(re.match(r'hf:[/\\]', os.fspath(source)))  # pathlib has changed the slashes


def locate_model(source: PathLike) -> Path:
    """Return the file of a model: its path, a fit's folder, or ``hf://ORG/NAME[@REVISION][/FILE]`` to download.

    The hub is asked first, since the model may have been replaced there. Its cache serves if that fails.
    """
    if not is_hub_name(source):
        return inside if os.path.isfile(inside := Path(source, _MODEL_FILE)) else Path(source)
    from ..models.pretrained.hub import download_from_hub, find_in_hub_cache, parse_hub_name  # which imports mmseg

    if not (name := parse_hub_name(os.fspath(source).replace('\\', '/'))):
        raise InputError(f'{source} is not the name of a model. Write it as hf://ORG/NAME, or hf://ORG/NAME/FILE.')
    name = replace(name, filename=name.filename or _MODEL_FILE)
    try:
        return download_from_hub(name, None)
    except OSError as error:
        if not (cached := find_in_hub_cache(name)):
            raise InputError(f'{name} could not be downloaded: {error}. Check the name and the connection.') from error
        logger.warning(f'{name} was read from the cache, and may be outdated: {error}.')
        return cached
