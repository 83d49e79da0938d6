"""Weights on the Hugging Face hub, through huggingface_hub, so that its mirrors, tokens and offline mode work."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...common.errors import first_line, format_list
from ...common.web import with_retry_after
from ...version import __version__

STANDARD_FILES = ('model.safetensors', 'pytorch_model.bin')
WEIGHT_SUFFIXES = ('.safetensors', '.pth', '.pt', '.bin', '.ckpt', '.tar')
_MAX_RESUMES = 8
_LIBRARY = {'library_name': 'mmrs', 'library_version': __version__}  # for the User-Agent
_CLIENT_LOCK = threading.Lock()  # the client's settings are global, so one thread must not restore them under another
# pathlib turns hf:// into hf:/. Of the hub's addresses, those of pages are names; /resolve/ ones are plain URLs.
_SCHEME = re.compile(r'hf://?|hf[-_]hub:/{0,2}|https://?(?:huggingface|hf)\.co/(?!.*/resolve/)')
_NAME = re.compile(
    r'(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:(?:@|/blob/|/tree/)(?P<revision>refs/pr/\d+|[^/@]+))?'
    r'(?:/(?P<filename>[^@]+?))?(?:@(?P<last_revision>[^@]+))?/?'
)


@dataclass(frozen=True)
class HubName:
    """A repository on the hub, and optionally a revision and one of its files."""

    repository: str
    revision: str | None = None
    filename: str | None = None

    @property
    def filenames(self) -> tuple[str, ...]:
        return (self.filename,) if self.filename else STANDARD_FILES

    def __str__(self) -> str:
        revision, filename = (
            mark + part if part else '' for mark, part in (('@', self.revision), ('/', self.filename))
        )
        return f'hf://{self.repository}{revision}{filename}'


def parse_hub_name(source: str) -> HubName | None:
    """Parse ``hf://org/name[@revision][/file]``, ``hf-hub:org/name`` or ``org/name``. Return None for anything else.

    A bare name that looks like a path, by its suffix or by a folder that exists, is never sent to the hub.
    """
    scheme = _SCHEME.match(source)
    match = _NAME.fullmatch(source[scheme.end() :] if scheme else source)
    if match is None:
        return None
    if not scheme and (match['filename'] or source.endswith(WEIGHT_SUFFIXES) or Path(source).parent.exists()):
        return None
    return HubName(match['repository'], match['revision'] or match['last_revision'], match['filename'])


class _ResumeLimit(logging.Filter):
    """A limit on the client's attempts to resume a download, each of which it logs as a warning.

    Its own count restarts whenever data arrives, so it would never give up on a mirror that always cuts a large file.
    """

    count = 0

    def filter(self, record: logging.LogRecord) -> bool:
        if not str(record.msg).startswith('Error while downloading'):
            return True
        self.count += 1
        if self.count > _MAX_RESUMES:
            raise OSError(f'the download was interrupted {self.count} times')
        return False


@contextmanager
def _client() -> Iterator[Any]:
    """Yield huggingface_hub with its telemetry off, and turn the many types that it raises into ``OSError``."""
    import huggingface_hub.constants
    import huggingface_hub.errors

    constants, download_log = huggingface_hub.constants, logging.getLogger('huggingface_hub.file_download')
    with _CLIENT_LOCK:
        was_disabled, constants.HF_HUB_DISABLE_TELEMETRY = constants.HF_HUB_DISABLE_TELEMETRY, True
        download_log.addFilter(limit := _ResumeLimit())
        try:
            yield huggingface_hub
        except Exception as error:
            raise OSError(_describe_failure(error)) from error
        finally:
            constants.HF_HUB_DISABLE_TELEMETRY = was_disabled
            download_log.removeFilter(limit)


def _status(error: Exception) -> int | None:
    return getattr(getattr(error, 'response', None), 'status_code', None)


def _describe_failure(error: Exception) -> str:
    causes = {
        'OfflineModeIsEnabled': "it is not in the hub's cache, and HF_HUB_OFFLINE is set",
        'GatedRepoError': 'the repository is gated: accept its terms on the hub, and set HF_TOKEN',
        'RevisionNotFoundError': 'the repository has no such revision',
        'RepositoryNotFoundError': 'there is no such repository, or it is private and needs HF_TOKEN',
    }
    status = _status(error)
    return causes.get(type(error).__name__) or (
        f'the hub answered with error {status}' if status else first_line(error)
    )


def find_in_hub_cache(name: HubName) -> Path | None:
    with _client() as hub:
        paths = [hub.try_to_load_from_cache(name.repository, file, revision=name.revision) for file in name.filenames]
    return next((Path(path) for path in paths if isinstance(path, str)), None)


def _download_file(hub: Any, name: HubName, filename: str, timeout: float | None) -> Path:
    # Ask first, since the download would retry for half a minute if the hub is down.
    timeout = min(hub.constants.HF_HUB_ETAG_TIMEOUT, timeout or float('inf'))
    url = hub.hf_hub_url(name.repository, filename, revision=name.revision)

    def download() -> str:
        hub.get_hf_file_metadata(url, timeout=timeout, **_LIBRARY)
        return hub.hf_hub_download(name.repository, filename, revision=name.revision, **_LIBRARY)

    return Path(with_retry_after(download, name))


def download_from_hub(name: HubName, timeout: float | None) -> Path:
    """Download the weights into the hub's cache, or raise ``OSError``. The client checks the length, and locks.

    ``timeout`` shortens the client's wait for the hub's first answer.
    """
    with _client() as hub:
        for filename in name.filenames:
            try:
                return _download_file(hub, name, filename, timeout)
            except hub.errors.EntryNotFoundError as error:
                if _status(error) != 404:
                    raise
            except hub.errors.HfHubHTTPError as error:
                # A mirror may report a missing file without the hub's error code.
                is_plain = type(error) is hub.errors.HfHubHTTPError and _status(error) in (403, 404)
                if not is_plain or filename == name.filenames[-1]:
                    raise
        files = []
        with suppress(Exception):
            files = hub.HfApi(**_LIBRARY).list_repo_files(name.repository, revision=name.revision)
        others = format_list(file for file in files if file.endswith(WEIGHT_SUFFIXES)) or 'one'
        raise OSError(f'it has no {" or ".join(name.filenames)}; name {others} as hf://{name.repository}/FILE')


def download_beside(name: HubName, weights: Path, filename: str, timeout: float) -> None:
    """Download a small file that describes the cached ``weights``, if the repository has it and the hub answers."""
    if not weights.with_name(filename).is_file():
        with suppress(OSError), _client() as hub:
            sibling = Path(name.filename or '').parent.joinpath(filename).as_posix()
            if hub.try_to_load_from_cache(name.repository, sibling, revision=name.revision) is None:
                _download_file(hub, name, sibling, timeout)
