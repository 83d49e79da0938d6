"""Resolving a name for weights to a local file, downloading and caching it if needed."""

import hashlib
import http.client
import os
import re
import sys
import urllib.request
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from urllib.parse import urlparse

import torch
from filelock import FileLock
from mmengine.runner.checkpoint import get_external_models, get_mmcls_models, get_torchvision_models
from rich.console import Console
from rich.progress import Progress

from ...common.cancellation import InterruptibleCalls, check_cancelled
from ...common.errors import InputError, first_line, format_list, is_out_of_memory, logger
from ...common.files import atomic_path, remove_partial_files
from ...common.safe_load import DamagedFileError, load_torch_file
from ...common.web import USER_AGENT, with_retry_after
from .hub import STANDARD_FILES, WEIGHT_SUFFIXES, download_from_hub, find_in_hub_cache, parse_hub_name

STALL_SECONDS = 30  # without any data, after which the next source is tried
_CHUNK_BYTES = 2**20
_SIGNALS_END_SOCKET_WAITS = sys.platform != 'win32'
# For each URL scheme, the function that returns its table of names and URLs.
_MODEL_ZOOS = {
    'open-mmlab': get_external_models,
    'openmmlab': get_external_models,
    'mmcls': get_mmcls_models,
    'torchvision': get_torchvision_models,
}
# Mirrors of the same files. OneDL's mmengine uses the first and OpenMMLab's the second; either may be down.
_MIRRORS = ('https://mmassets.onedl.ai/', 'https://download.openmmlab.com/')


class FetchError(InputError):
    """Weights that cannot be found or downloaded. A caller adds the remedies that its own command has."""


def cache_path(url: str) -> Path:
    """Return a URL's path in torch hub's cache. Unlike torch, prefix names such as model.pth with the URL's hash."""
    name = os.path.basename(urlparse(url).path)
    if Path(name).stem in ('model', 'pytorch_model', 'checkpoint', ''):
        name = f'{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name}'
    return Path(torch.hub.get_dir(), 'checkpoints', name)


def is_remote(source: str) -> bool:
    return source.startswith(('http://', 'https://')) or parse_hub_name(source) is not None


def expand_source(source: str) -> list[str]:
    """Return the URLs of a model zoo's name, or of a file that has several hosts. Any other source stands alone."""
    scheme, _, name = source.partition('://')
    if scheme in _MODEL_ZOOS:
        try:
            source = _MODEL_ZOOS[scheme]().get(name, source)
        except ImportError as error:
            raise FetchError(f'{source} needs {error.name}. Run `pip install {error.name}`, or give the URL.') from None
    host = next((mirror for mirror in _MIRRORS if source.startswith(mirror)), None)
    return [source, *(mirror + source.removeprefix(host) for mirror in _MIRRORS if host and mirror != host)]


def _is_whole(path: Path) -> bool:
    """Tell whether a downloaded file is a complete checkpoint, and not half of one or a proxy's sign-in page."""
    try:
        load_torch_file(path)
    except DamagedFileError as error:
        return is_out_of_memory(error.__cause__ or error)
    except InputError:  # it is refused for what it holds, which the loader reports
        pass
    return True


def _discard(path: Path) -> None:
    """Delete a file from a cache. In the hub's, it is a link to a blob, which must go too."""
    with suppress(OSError):
        if path.is_symlink() and path.resolve().parent.name == 'blobs':
            path.resolve().unlink(missing_ok=True)
        path.unlink(missing_ok=True)


def _find_cached(source: str) -> Path | None:
    name = parse_hub_name(source)
    path = find_in_hub_cache(name) if name else cache_path(source)
    if path is None or not path.is_file():
        return None
    if _is_whole(path):
        return path
    logger.warning(f'{path} is incomplete, so it is downloaded again.')
    _discard(path)
    return None


def _stream(url: str, path: Path) -> str:
    """Copy a URL's content to ``path`` and return its SHA-256. Raise ``OSError`` if it is cut short or stalls."""
    digest, console = hashlib.sha256(), Console(stderr=True)
    request = urllib.request.Request(url, headers={'User-Agent': USER_AGENT})
    with (
        with_retry_after(lambda: urllib.request.urlopen(request, timeout=STALL_SECONDS), 'the weights') as response,
        path.open('wb') as file,
        Progress(console=console, transient=True, disable=not console.is_terminal) as progress,
    ):
        length = response.length
        task = progress.add_task('Downloading the weights', total=length)
        while chunk := response.read1(_CHUNK_BYTES):
            check_cancelled()
            file.write(chunk)
            digest.update(chunk)
            progress.advance(task, len(chunk))
        if length is not None and file.tell() != length:
            raise OSError(f'the download was cut after {file.tell():,} of {length:,} bytes')
    return digest.hexdigest()


def _download_url(url: str) -> Path:
    path = cache_path(url)
    lock_file = path.parent.with_name('locks') / f'{path.name}.lock'
    for folder in (path.parent, lock_file.parent):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        # One rank downloads while the others wait. On a file system without locks, each makes its own copy.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(lock_file))
            remove_partial_files(path.parent, f'{path.name}.')
        if _find_cached(url):
            return path
        with atomic_path(path, concurrent=True) as scratch:
            digest = _stream(url, scratch)
            if not _is_whole(scratch):
                raise OSError('what arrived is not a complete file of weights')
    # By torch's convention a name ends in the start of its hash, but a date or a run's id looks the same.
    if (named := re.search(r'-(?=\d*[a-f])([0-9a-f]{8,})\.\w+$', path.name)) and not digest.startswith(named[1]):
        logger.warning(f'{path} has the SHA-256 {digest[:8]}, unlike its name. Check that {url} is the file you want.')
    return path


def _download(source: str, timeout: float | None) -> Path:
    name = parse_hub_name(source)
    if name is None:
        return _download_url(source)
    path = download_from_hub(name, timeout)
    if not _is_whole(path):
        _discard(path)
        raise OSError('what arrived is not a complete file of weights')
    return path


def _find_local(source: str) -> Path:
    """Return a file, or the weights in a folder, which may be a repository in the hub's cache."""
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if not path.is_dir():
        raise FetchError(
            f"The weights {source} were not found: there is no such file, folder or model zoo's name. "
            "Check the path, or write a hub's name as hf://ORG/NAME."
        )
    if (path / 'refs/main').is_file():
        path = path / 'snapshots' / (path / 'refs/main').read_text('utf-8').strip()
    files = [file for file in sorted(path.glob('[!.]*')) if file.name.endswith(WEIGHT_SUFFIXES)]
    files = [path / name for name in STANDARD_FILES if path / name in files][:1] or files
    if not files:
        raise FetchError(f'The folder {source} has no weights, such as {STANDARD_FILES[0]}. Check the path.')
    if len(files) > 1:
        is_sharded = any(path.glob('*.index.json'))
        remedy = "Save them as one, with save_pretrained's max_shard_size" if is_sharded else 'Name one of them'
        raise FetchError(f'The folder {source} has weights in {format_list(file.name for file in files)}. {remedy}.')
    return files[0]


def fetch_any(sources: Sequence[str], hub_timeout: float | None = None) -> tuple[Path, str]:
    """Return the local file for the first of several sources of the same weights that works, and that source.

    What is already on the disk comes before any download. ``hub_timeout`` limits the wait for the hub's answer.
    """
    sources = [each for source in sources for each in expand_source(source)]
    remote = [source for source in sources if is_remote(source)]
    for source in sources:
        if source in remote:
            if path := _find_cached(source):
                return path, source
        elif Path(source).expanduser().exists() or (not remote and source == sources[-1]):
            return _find_local(source), source
    failures = []
    for source in remote:
        has_fallback = source != remote[-1]
        try:
            download = partial(_download, source, hub_timeout or (STALL_SECONDS if has_fallback else None))
            # Prefer this thread: one that is abandoned holds the cache's locks until its server answers or times out.
            return download() if _SIGNALS_END_SOCKET_WAITS else InterruptibleCalls().call(download), source
        except (OSError, ValueError, http.client.HTTPException) as error:
            failures.append(f'{source} ({first_line(error)})')
            if has_fallback:
                logger.warning(f'Could not download {failures[-1]}. Trying the next source.')
    urls = [source for source in remote if not parse_hub_name(source)]
    if remote[0] == sources[0] and not re.match(r'[\w-]+:', sources[0]):
        failures[0] += ', which is not a local path either'
    by_hand = f', or download {urls[0]} elsewhere and save it as {cache_path(urls[0])}' if urls else ''
    raise FetchError(
        f'The weights could not be downloaded from {" or from ".join(failures)}. '
        f'Check the name and the connection{by_hand}.'
    )


def fetch_weights(source: str) -> Path:
    """Return the local file for a path, a folder, a URL, a hub's name, or a name like ``open-mmlab://resnet50_v1c``."""
    return fetch_any([source])[0]
