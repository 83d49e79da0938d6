"""Resolving pretrained weights to a local file, downloading and caching them if needed."""

import hashlib
import http.client
import os
from pathlib import Path
from urllib.parse import urlparse

import torch
from mmengine.runner.checkpoint import get_external_models, get_mmcls_models, get_torchvision_models

from ...common.errors import InputError, first_line
from .hub import download_from_hub

# For each URL scheme, the function that returns its table of names and URLs.
_MODEL_ZOOS = {
    'open-mmlab': get_external_models,
    'openmmlab': get_external_models,
    'mmcls': get_mmcls_models,
    'torchvision': get_torchvision_models,
}
# Mirrors of the same files. OneDL's mmengine uses the first and OpenMMLab's the second; either may be down.
_MIRRORS = ('https://mmassets.onedl.ai/', 'https://download.openmmlab.com/')
_REMEDY = (
    'Pass --from-scratch to train without pretrained weights, or use --cfg-options to set init_cfg.checkpoint '
    'to a local file.'
)


def cache_path(url: str) -> Path:
    """Return a URL's path in torch hub's cache. Unlike torch, prefix names such as model.pth with the URL's hash."""
    name = os.path.basename(urlparse(url).path)
    if Path(name).stem in ('model', 'pytorch_model', 'checkpoint', ''):
        name = f'{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name}'
    return Path(torch.hub.get_dir(), 'checkpoints', name)


def _mirror_urls(url: str) -> list[str]:
    """Return the URL, followed by those of the same file on the other mirrors."""
    current = next((mirror for mirror in _MIRRORS if url.startswith(mirror)), None)
    if current is None:
        return [url]
    return [url, *(mirror + url.removeprefix(current) for mirror in _MIRRORS if mirror != current)]


def _download(url: str) -> Path:
    path = cache_path(url)
    if path.is_file():
        return path
    failures = []
    for mirror_url in _mirror_urls(url):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(mirror_url, str(path), progress=os.isatty(2))
            return path
        except (OSError, http.client.HTTPException) as error:
            failures.append(f'{mirror_url} ({first_line(error)})')
    raise InputError(
        f'The weights could not be downloaded from {" or from ".join(failures)}. {_REMEDY} '
        f'You can also download the file by hand and save it as {path}.'
    )


def fetch_weights(source: str) -> Path:
    """Return the local file for a path, an http(s) URL or an mmengine name such as ``open-mmlab://resnet50_v1c``."""
    scheme, _, name = source.partition('://')
    if scheme == 'hf':
        return download_from_hub(name)
    if scheme in _MODEL_ZOOS:
        source = _MODEL_ZOOS[scheme]().get(name, source)
    if source.startswith(('http://', 'https://')):
        return _download(source)
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f'The pretrained weights {source} were not found, as a file or a model zoo name. {_REMEDY}')
    return path
