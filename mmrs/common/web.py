"""What all of our HTTP requests share: the User-Agent, ``Retry-After``, and reusing a connection for small replies."""

import atexit
import http.client
import io
import os
import threading
import time
import urllib.request
import urllib.response
from collections.abc import Callable, Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any, TypeVar

from ..version import __version__
from .cancellation import sleep
from .errors import logger

Result = TypeVar('Result')
USER_AGENT = f'mmrs/{__version__}'  # hosts behind Cloudflare refuse urllib's own
MAX_WAIT_SECONDS = 300  # in all, for one request
_MAX_WAITS = 10
_QUIET_WAIT_SECONDS = 3
_MAX_BODY_BYTES = 4096
_MAX_IDLE_CONNECTIONS = 4

_lock = threading.Lock()
_idle: dict[tuple[object, str], http.client.HTTPConnection] = {}


class RateLimitError(OSError):
    """A server asks for a longer wait than is worth making."""


def retry_after(error: BaseException) -> float | None:
    """Return the seconds that a 429 or 503 asks to wait, if it does. It takes urllib's errors and the hub client's."""
    reply = getattr(error, 'response', error)
    if (getattr(reply, 'status_code', None) or getattr(reply, 'code', None)) not in (429, 503):
        return None
    headers = getattr(reply, 'headers', None) or {}
    value = headers.get('Retry-After', '').strip()
    with suppress(ValueError):
        return max(0.0, float(value))
    if until := parsedate_tz(value):
        now = parsedate_tz(headers.get('Date', ''))  # the server's clock may differ from ours
        return max(0.0, mktime_tz(until) - (mktime_tz(now) if now else time.time()))
    return None


def with_retry_after(request: Callable[[], Result], name: object, on_wait: Callable[[], None] | None = None) -> Result:
    """Return ``request()``, repeating it after the wait that the server asks for. ``name`` is for messages."""
    waited = 0.0
    for _ in range(_MAX_WAITS):
        try:
            return request()
        except Exception as error:
            if (seconds := retry_after(error)) is None:
                raise
            if isinstance(error, urllib.response.addinfourl):
                error.close()
        if (waited := waited + seconds) > MAX_WAIT_SECONDS:
            break
        if seconds > _QUIET_WAIT_SECONDS:
            logger.warning(f'Waiting {seconds:.0f} s for {name}, as its server asks.')
        if on_wait:
            on_wait()
        sleep(seconds)
    raise RateLimitError(f'its server limits the rate of requests, and asks to wait {seconds:,.0f} s')


def _keep(key: tuple[object, str], connection: http.client.HTTPConnection) -> None:
    with _lock:
        if key in _idle or len(_idle) >= _MAX_IDLE_CONNECTIONS:
            _idle.pop(key if key in _idle else next(iter(_idle))).close()
        _idle[key] = connection


def _close_idle() -> None:
    while _idle:
        _idle.popitem()[1].close()


atexit.register(_close_idle)
if hasattr(os, 'register_at_fork'):
    os.register_at_fork(after_in_child=_close_idle)


def _exchange(key: tuple[object, str], connection: http.client.HTTPConnection, request: urllib.request.Request) -> Any:
    try:
        connection.request(request.get_method(), request.selector, headers=dict(request.header_items()))
        with connection.getresponse() as reply:
            try:
                body = reply.read(_MAX_BODY_BYTES)
            except (OSError, http.client.HTTPException):  # the headers are what counts
                body, reply.will_close = b'', True
            is_reusable = reply.isclosed() and not reply.will_close
    except BaseException:
        connection.close()
        raise
    if is_reusable:
        _keep(key, connection)
    else:
        connection.close()
    result: Any = urllib.response.addinfourl(io.BytesIO(body), reply.headers, request.full_url, reply.status)
    result.msg = reply.reason
    return result


class _KeepAlive(urllib.request.AbstractHTTPHandler):
    """A handler that keeps its connection, where urllib's own open one for each request."""

    def do_open(self, http_class: Any, req: urllib.request.Request, **options: Any) -> Any:
        if getattr(req, '_tunnel_host', True):  # HTTPS through a proxy is left to urllib
            return super().do_open(http_class, req, **options)
        key = http_class, req.host
        with _lock:
            kept = _idle.pop(key, None)
        if kept:
            with suppress(OSError, http.client.HTTPException):  # the server may have closed it since
                return _exchange(key, kept, req)
        return _exchange(key, http_class(req.host, timeout=req.timeout, **options), req)


class _HttpHandler(_KeepAlive, urllib.request.HTTPHandler):
    pass


class _HttpsHandler(_KeepAlive, urllib.request.HTTPSHandler):
    pass


def open_briefly(url: str, headers: Mapping[str, str], timeout: float) -> Any:
    """Make a GET as ``urlopen`` does, for its headers: the body may be cut to a few kilobytes."""
    request = urllib.request.Request(url, headers={'User-Agent': USER_AGENT, **headers})
    return urllib.request.build_opener(_HttpHandler, _HttpsHandler).open(request, timeout=timeout)
