"""A file on an HTTP server, read by range."""

import http.client
import io
import re
import time
import urllib.error
import urllib.request
from collections import deque

PAUSES = (0.1, 0.3, 1, 3, 10)  # seconds before each further attempt
_TIMEOUT = 30
_LEAST, _MOST = 32 << 10, 8 << 20  # bytes a request, unless more are needed at once
_KEPT_REPLIES = 8
_PASSING = (408, 425, 429)  # statuses below 500 that may be gone at the next attempt


class RangeError(Exception):
    """Its text never holds the URL."""


class Ranges:
    """Asks again after a failure, and for the rest after a short reply. Reads in order fetch ever more ahead."""

    def __init__(self, url: str) -> None:
        self._url, self._ahead = url, _LEAST
        self._replies: deque[tuple[int, bytes]] = deque(maxlen=_KEPT_REPLIES)
        self.size, self.version = 0, ''
        self._replies.append((0, self._fetch(0, _LEAST)))

    def _request(self, start: int, count: int) -> bytes:
        request = urllib.request.Request(self._url, headers={'Range': f'bytes={start}-{start + count - 1}'})
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as reply:
            given = re.fullmatch(r'bytes (\d+)-\d+/(\d+)', reply.headers.get('Content-Range', ''))
            if not given or int(given[1]) != start:
                raise RangeError('its server does not answer range requests')
            version = f'{given[2]}:{reply.headers.get("ETag") or reply.headers.get("Last-Modified")}'
            if self.version not in ('', version):
                raise RangeError('it changed on its server while it was read')
            self.size, self.version = int(given[2]), version
            try:
                return reply.read(count)
            except http.client.IncompleteRead as error:
                return error.partial

    def _fetch(self, start: int, count: int) -> bytes:
        """At least one byte."""
        for pause in (0, *PAUSES):
            time.sleep(pause)
            try:
                if content := self._request(start, count):
                    return content
                cause = 'an empty reply'
            except urllib.error.HTTPError as error:
                error.close()
                cause = f'HTTP status {error.code}'
                if error.code < 500 and error.code not in _PASSING:
                    break
            except urllib.error.URLError as error:
                cause = str(error.reason)
            except (OSError, ValueError, http.client.HTTPException) as error:
                cause = type(error).__name__  # its text may quote the URL
        raise RangeError(cause)

    def _from(self, start: int, count: int) -> bytes:
        """Some of the bytes, from the first on."""
        for first, content in reversed(self._replies):
            if first <= start < first + len(content):
                return content[start - first : start - first + count]
        is_in_order = any(start == first + len(content) for first, content in self._replies)
        self._ahead = min(2 * self._ahead, _MOST) if is_in_order else _LEAST
        self._replies.append((start, self._fetch(start, min(max(count, self._ahead), self.size - start))))
        return self._replies[-1][1][:count]

    def read(self, start: int, count: int) -> bytes:
        content = bytearray()
        while (missing := min(count, self.size - start) - len(content)) > 0:
            content += self._from(start + len(content), missing)
        return bytes(content)


class RangeFile(io.RawIOBase):
    """For GDAL, through which no exception can pass. A failure reads as the file's end, and joins ``failures``."""

    def __init__(self, ranges: Ranges, failures: list[BaseException]) -> None:
        self._ranges, self._failures, self._position = ranges, failures, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._ranges.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        try:
            content = (
                b'' if self._failures else self._ranges.read(self._position, self._ranges.size if size < 0 else size)
            )
        except BaseException as error:  # Ctrl-C too
            self._failures.append(error)
            return b''
        self._position += len(content)
        return content
