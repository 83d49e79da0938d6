"""Ctrl-C while a server on loopback stalls or trickles."""

import itertools
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest
import rasterio

from mmrs import predict_scene
from mmrs.common.concurrency import map_in_threads, prefetch
from mmrs.geo.raster import Imagery

from .test_remote import open_url, server, write_vrt_of  # noqa: F401

# ruff: noqa: F811
HANG_SECONDS = 20


@contextmanager
def stall(server, at, interrupt, trickle=False):
    """Call ``interrupt`` and stall, at 'open' or in 'read'. Fail if the block only ends once the server does."""
    released, gave_up, calls = threading.Event(), threading.Event(), itertools.count()

    def answer(handler):
        is_header = handler.headers.get('Range', 'bytes=0-').startswith('bytes=0-')
        if released.is_set() or gave_up.is_set() or (at == 'read' and is_header):
            return False
        if not next(calls):
            interrupt()
        for byte in b'HTTP/1.0 206 '.ljust(HANG_SECONDS * 10, b'x'):
            if released.wait(0.1):
                return True
            if trickle:
                with suppress(OSError):
                    handler.wfile.write(bytes([byte]))
        gave_up.set()
        return True

    server.failures = itertools.repeat(answer)
    try:
        yield
    finally:
        released.set()
    assert not gave_up.is_set()


@pytest.fixture
def ctrl_c():
    """A function that presses Ctrl-C from any thread."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


def read_url(server, folder):
    with open_url(server.url) as imagery:
        return imagery.read()[0]


def read_vrt(server, folder):
    with Imagery.open(write_vrt_of(server.url, folder / 'mosaic.vrt')) as imagery:
        return imagery.read()[0]


def read_ahead(server, folder):
    with open_url(server.url) as imagery, prefetch(imagery.read()[0] for _ in range(1)) as ready:
        return next(ready)


def read_in_a_pool(server, folder):
    return map_in_threads(lambda _: read_vrt(server, folder), [0], 'Reading')[0][0]


@pytest.mark.parametrize('trickle', [False, True])
@pytest.mark.parametrize('at', ['open', 'read'])
@pytest.mark.parametrize('read', [read_url, read_vrt, read_ahead, read_in_a_pool])
def test_ctrl_c_ends_a_read_in_any_thread(server, tmp_path, ctrl_c, read, at, trickle):
    with stall(server, at, ctrl_c, trickle), pytest.raises(KeyboardInterrupt):
        read(server, tmp_path)


def test_other_threads_run_while_the_tags_of_a_mask_are_fetched(server):
    """The server is such a thread, so a request that is made with the GIL held would time out."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(server.scene, 'r+') as raster:
        raster.write_mask(mask := np.random.default_rng(0).random(raster.shape) > 0.5)
    with open_url(server.url) as imagery:
        np.testing.assert_array_equal(imagery.read()[1], mask)


def test_an_interrupted_prediction_leaves_nothing_and_can_be_repeated(server, model, tmp_path, ctrl_c):
    out = tmp_path / 'maps/scene.tif'
    with stall(server, 'read', ctrl_c), pytest.raises(KeyboardInterrupt):
        predict_scene(model, server.url, out, window=256)
    assert not list(tmp_path.glob('maps/*'))
    assert predict_scene(model, server.url, out, window=256).is_file()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == 'win32', reason='sends POSIX signals')
@pytest.mark.parametrize(('at', 'signum'), [('open', signal.SIGINT), ('read', signal.SIGINT), ('read', signal.SIGTERM)])
def test_a_signal_ends_the_predict_command(server, tiny, tmp_path, ctrl_c, at, signum):
    command = [sys.executable, '-m', 'mmrs', 'predict', tiny.checkpoint, server.url, '--out', tmp_path / 'map.tif']
    with stall(server, at, lambda: process.send_signal(signum)):
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        printed = process.communicate(timeout=300)[0]
    assert process.returncode == 128 + signum and 'Traceback' not in printed, printed
