"""Finding a weights file by path or URL."""

import hashlib
import http.client
import os
from pathlib import Path
from urllib.parse import urlparse

import torch
from mmengine.runner.checkpoint import get_external_models, get_mmcls_models, get_torchvision_models

from ...common.errors import InputError, first_line

_NAMED_URLS = {
    'open-mmlab': get_external_models,
    'openmmlab': get_external_models,
    'mmcls': get_mmcls_models,
    'torchvision': get_torchvision_models,
}
# These hold the same files. Each stack's table names one, and either may be down.
_MIRRORS = ('https://mmassets.onedl.ai/', 'https://download.openmmlab.com/')
_OPTIONS = (
    'Train without pretrained weights with --from-scratch, or put the file on this machine and name it with '
    '--cfg-options, as the value of the init_cfg.checkpoint that holds this name in the config'
)


def cache_path(url: str) -> Path:
    """Where torch and mmengine keep the same download. Names that hubs reuse get the URL's hash."""
    name = os.path.basename(urlparse(url).path)
    if Path(name).stem in ('model', 'pytorch_model', 'checkpoint', ''):
        name = f'{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name}'
    return Path(torch.hub.get_dir(), 'checkpoints', name)


def _places(url: str) -> list[str]:
    """The URL, and then the same file on the other mirrors."""
    own = next((mirror for mirror in _MIRRORS if url.startswith(mirror)), None)
    if own is None:
        return [url]
    return [url, *(mirror + url.removeprefix(own) for mirror in _MIRRORS if mirror != own)]


def _download(url: str) -> Path:
    path = cache_path(url)
    if path.is_file():
        return path
    failures = []
    for place in _places(url):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(place, str(path), progress=os.isatty(2))
            return path
        except (OSError, http.client.HTTPException) as error:
            failures.append(f'{place} ({first_line(error)})')
    raise InputError(
        f'The weights could not be downloaded from {" or from ".join(failures)}. {_OPTIONS}; or save it as {path}.'
    )


def local_weights(source: str) -> Path:
    """The file for a path, an http(s) URL or a name that mmengine knows, such as ``open-mmlab://resnet50_v1c``."""
    scheme, _, name = source.partition('://')
    if scheme in _NAMED_URLS:
        source = _NAMED_URLS[scheme]().get(name, source)
    if source.startswith(('http://', 'https://')):
        return _download(source)
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f'The pretrained weights {source} are neither a file nor a URL. {_OPTIONS}.')
    return path
