"""COGs on a server of the test's own, on loopback."""

import logging
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import shapely
from affine import Affine

from mmrs import predict_scene
from mmrs.geo import remote

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

SIGNATURE = 'c0ffee%2Fsecret42'
QUERY = f'?X-Amz-Expires=3600&X-Amz-Signature={SIGNATURE}'


class Ranges(BaseHTTPRequestHandler):
    """``server.faults`` gives what goes wrong with each request: nothing, a status, 'short', 'less' or 'drop'."""

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition('?')
        file, fault = server.folder / path.lstrip('/'), next(server.faults, None)
        if fault == 'drop':
            return
        is_allowed = path.startswith('/bucket') or f'?{query}' == QUERY
        if isinstance(fault, int) or not file.is_file() or not is_allowed:
            self.send_error(fault if isinstance(fault, int) else 404 if is_allowed else 403, explain=self.path)
            return
        content = file.read_bytes()
        start, last = map(int, re.findall(r'\d+', self.headers['Range']))
        part = content[start : start + 100 if fault == 'less' else last + 1]
        self.send_response(206)
        self.send_header('Content-Range', f'bytes {start}-{start + len(part) - 1}/{len(content)}')
        self.send_header('Content-Length', str(len(part)))
        self.end_headers()
        self.wfile.write(part[: len(part) // 2] if fault == 'short' else part)
        server.sent += len(part)

    def log_message(self, *words):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(('127.0.0.1', 0), Ranges) as server:
        server.folder, server.faults, server.sent = tmp_path / 'served', iter(()), 0
        server.host = f'127.0.0.1:{server.server_port}'
        server.url = f'http://{server.host}/scene.tif{QUERY}'
        tiling = {'tiled': True, 'blockxsize': 128, 'blockysize': 128}
        server.scene = write_raster(server.folder / 'scene.tif', painted(blocky_labels(640, 768)), **UTM, **tiling)
        monkeypatch.setenv('no_proxy', '127.0.0.1')
        monkeypatch.setattr(remote, 'PAUSES', (0,) * 5)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize('fault', [503, 429, 'short', 'less', 'drop'])
def test_failures_and_short_replies_change_no_pixel(model, server, tmp_path, fault):
    expected = read_raster(predict_scene(model, server.scene, tmp_path / 'local.tif', window=256))
    server.faults = iter([fault, None, None, None, fault, fault, None, None, None, fault])
    np.testing.assert_array_equal(
        read_raster(predict_scene(model, server.url, tmp_path / 'map.tif', window=256)), expected
    )
    assert next(server.faults, 'all met') == 'all met'


def test_a_signature_reaches_no_output_or_log(cli, tiny, server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, 'rasterio')
    words = ('predict', tiny.checkpoint, '--window', 256, '--polygons', '--areas', '--out', tmp_path / 'maps')
    server.faults = iter([503, None, 'short'])
    printed = cli(*words, server.url)
    assert 'Skipped' in cli(*words, server.url) and (tmp_path / 'maps/scene.tif').is_file()
    printed += cli.fails(*words, '--overwrite', server.url.replace('3600', '9999'))
    assert '403' in printed and 'expired' in printed
    server.faults = iter([None] * 2 + [500] * 99)
    printed += cli.fails(*words, '--overwrite', server.url)
    printed += cli.fails(*words, server.url.replace('scene', 'absent'))
    written = b''.join(path.read_bytes() for path in (tmp_path / 'maps').rglob('*') if path.is_file())
    assert 'secret42' not in printed + caplog.text + written.decode('latin-1')


@pytest.mark.parametrize(('scheme', 'fault'), [('s3', 503), ('s3', 'short'), ('http', None)])
def test_an_area_is_read_by_range(model, server, tmp_path, monkeypatch, scheme, fault):
    settings = {'S3_ENDPOINT': server.host, 'HTTPS': 'NO', 'VIRTUAL_HOSTING': 'FALSE', 'NO_SIGN_REQUEST': 'YES'}
    for name, value in settings.items():
        monkeypatch.setenv(f'AWS_{name}', value)
    name = f'bucket/{fault}.tif'  # GDAL remembers a file by its name
    (server.folder / 'bucket').mkdir()
    scene, server.faults = server.scene.rename(server.folder / name), iter([None, fault])
    url = f's3://{name}' if scheme == 's3' else f'http://{server.host}/{name}'
    area = write_area(tmp_path / 'area.gpkg', shapely.box(300, 300, 340, 340))
    maps = [
        read_raster(predict_scene(model, source, tmp_path / out, area=area))
        for source, out in ((url, 'remote.tif'), (scene, 'local.tif'))
    ]
    np.testing.assert_array_equal(*maps)
    assert np.sum(maps[0] != 255) == 40 * 40 and 0 < server.sent < scene.stat().st_size / 5


def test_tiles_and_bands_may_be_on_a_server_too(cli, tiny, model, server, tmp_path):
    image, expected = read_raster(server.scene)[:, :64, :96], tmp_path / 'whole.tif'
    predict_scene(model, write_raster(tmp_path / 'scene.tif', image, **UTM), expected)
    for left in (0, 48):
        place = Affine(0.5, 0, 400000 + left / 2, 0, -0.5, 5800000)
        write_raster(server.folder / f'tile{left}.tif', image[:, :, left : left + 48], crs=UTM['crs'], transform=place)
    for number, band in enumerate(image):
        write_raster(server.folder / f'part{number}.tif', band, **UTM)
    for flag, names in (('--mosaic', ['tile0', 'tile48']), ('--stack', ['part0', 'part1', 'part2'])):
        urls = [server.url.replace('scene', name) for name in names]
        cli('predict', tiny.checkpoint, *urls, flag, '--out', tmp_path / 'map.tif', '--overwrite')
        np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), read_raster(expected))
    assert 'only in their query' in cli.fails(
        'predict', tiny.checkpoint, server.url, f'{server.url}1', '--out', tmp_path
    )
