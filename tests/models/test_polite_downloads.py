"""Downloading weights from a host that limits its rate, or stalls."""

import io
import signal
import threading
import time

import pytest
import torch

from mmrs.common import web
from mmrs.models.pretrained import download
from mmrs.models.pretrained.download import fetch_weights

from .. import stand_in_hub

WEIGHTS = {'weight': torch.arange(1000.0)}


@pytest.fixture(params=['hub', 'url'])
def source(request, hub):
    hub.add_repository('org/net', WEIGHTS)
    torch.save(WEIGHTS, content := io.BytesIO())
    return 'hf://org/net' if request.param == 'hub' else hub.add_file('net.pth', content.getvalue())


def test_a_rate_limit_is_waited_out_and_every_request_names_mmrs(hub, source, monkeypatch):
    answer, waits = stand_in_hub._Handler._answer, []
    monkeypatch.setattr(
        stand_in_hub._Handler, '_answer', lambda self, code, headers: answer(self, code, {**headers, 'Retry-After': 2})
    )
    monkeypatch.setattr(web, 'sleep', lambda seconds: (waits.append(seconds), setattr(hub, 'fault', None)))
    hub.fault = 429
    assert fetch_weights(source).is_file() and waits == [2]
    for _, _, headers in hub.requests:
        assert {name.lower(): value for name, value in headers.items()}['user-agent'].startswith(web.USER_AGENT)


@pytest.mark.parametrize('platform', ['linux', 'win32'])
def test_ctrl_c_ends_a_stalled_download(hub, source, monkeypatch, platform):
    def interrupt():
        while not hub.requests:
            time.sleep(0.01)
        if platform == 'win32':  # there, the signal ends no wait of the main thread
            signal.raise_signal(signal.SIGINT)
        else:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    if platform != 'win32' and not hasattr(signal, 'pthread_kill'):
        pytest.skip('needs POSIX signals')
    monkeypatch.setattr(download, '_SIGNALS_END_SOCKET_WAITS', platform != 'win32')
    hub.fault, previous = 'silence', signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            fetch_weights(source)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 'timed out' not in str(caught.value.__context__)
