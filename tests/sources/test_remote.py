"""Reading remote GeoTIFFs, from an HTTP server that the tests start on loopback."""

import itertools
import logging
import multiprocessing
import re
import select
import shutil
import threading
import traceback
import zlib
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from rasterio.windows import Window

from mmrs import InputError, predict_scene
from mmrs.common import web
from mmrs.geo import remote
from mmrs.geo.raster import Imagery, RemoteImagery

from ..helpers import UTM, blocky_labels, painted, read_raster, write_area, write_raster

SIGNATURE = 'c0ffee%2Fsecret42'
QUERY = f'?X-Amz-Expires=3600&X-Amz-Signature={SIGNATURE}'
FIRST_TCP_WINDOW = 14_600


class RangeHandler(BaseHTTPRequestHandler):
    """A handler of range requests that, like a signed URL, allows only GET.

    ``server.failures`` yields each request's failure: None, an HTTP status, 'short' (the body is cut off), 'less' (a
    smaller range than was requested), 'drop' (no reply), or a function that may answer instead, and then returns True.
    """

    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition('?')
        file, failure = server.folder / path.lstrip('/'), next(server.failures, None)
        server.requests.value += 1
        if failure == 'drop' or (callable(failure) and failure(self)):
            return
        is_allowed = path.startswith('/bucket') or f'?{query}' == QUERY
        if isinstance(failure, int) or not file.is_file() or not is_allowed:
            self.send_error(failure if isinstance(failure, int) else 404 if is_allowed else 403, explain=self.path)
            return
        body = content = file.read_bytes()
        etag = f'"{zlib.crc32(content)}"'
        if self.headers.get('If-Match', etag) != etag:
            self.send_error(412)
            return
        self.send_response(206 if 'Range' in self.headers else 200)
        if 'Range' in self.headers:
            start, last = map(int, re.findall(r'\d+', self.headers['Range']))
            body = content[start : start + 100 if failure == 'less' else last + 1]
            self.send_header('Content-Range', f'bytes {start}-{start + len(body) - 1}/{len(content)}')
        self.send_header('Content-Length', str(len(body)))
        self.send_header('ETag', etag)
        self.end_headers()
        with suppress(ConnectionError):
            self.send_body(body[: len(body) // 2] if failure == 'short' else body)

    def send_body(self, body):
        """Send the body, but only one TCP window of a whole file if the client hangs up, as GDAL does for a size."""
        first = len(body) if 'Range' in self.headers else FIRST_TCP_WINDOW
        self.server.sent += len(body[:first])
        self.wfile.write(body[:first])
        if body[first:] and not select.select([self.connection], [], [], 5)[0]:
            self.server.sent += len(body[first:])
            self.wfile.write(body[first:])

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(('127.0.0.1', 0), RangeHandler) as server:
        server.folder, server.failures, server.sent = tmp_path / 'served', iter(()), 0
        server.requests = multiprocessing.RawValue('i')
        server.host = f'127.0.0.1:{server.server_port}'
        server.url = f'http://{server.host}/scene.tif{QUERY}'
        tiling = {'tiled': True, 'blockxsize': 128, 'blockysize': 128}
        server.scene = write_raster(server.folder / 'scene.tif', painted(blocky_labels(640, 768)), **UTM, **tiling)
        monkeypatch.setenv('no_proxy', '127.0.0.1')
        monkeypatch.setattr(remote, 'RETRY_DELAYS', (0,) * 5)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize('failure', [503, 429, 'short', 'less', 'drop'])
def test_failures_and_short_replies_change_no_pixel(model, server, tmp_path, failure):
    expected = read_raster(predict_scene(model, server.scene, tmp_path / 'local.tif', window=256))
    server.failures = iter([failure, None, None, None, failure, failure, None, None, None, failure])
    np.testing.assert_array_equal(
        read_raster(predict_scene(model, server.url, tmp_path / 'map.tif', window=256)), expected
    )
    assert next(server.failures, 'all met') == 'all met'


def test_a_signature_appears_in_no_output_or_log(cli, tiny, server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, 'rasterio')
    args = ('predict', tiny.checkpoint, '--window', 256, '--polygons', '--areas', '--out', tmp_path / 'maps')
    server.failures = iter([503, None, 'short'])
    printed = cli(*args, server.url)
    assert 'Skipped' in cli(*args, server.url) and (tmp_path / 'maps/scene.tif').is_file()
    printed += cli.fails(*args, '--overwrite', server.url.replace('3600', '9999'))
    assert '403' in printed and 'expired' in printed
    server.failures = iter([None] * 2 + [500] * 99)
    printed += cli.fails(*args, '--overwrite', server.url)
    printed += cli.fails(*args, server.url.replace('scene', 'absent'))
    written = b''.join(path.read_bytes() for path in (tmp_path / 'maps').rglob('*') if path.is_file())
    assert 'secret42' not in printed + caplog.text + written.decode('latin-1')


@pytest.mark.parametrize(('scheme', 'failure'), [('s3', 503), ('s3', 'short'), ('http', None)])
def test_an_area_is_read_by_range(model, server, tmp_path, monkeypatch, scheme, failure):
    settings = {'S3_ENDPOINT': server.host, 'HTTPS': 'NO', 'VIRTUAL_HOSTING': 'FALSE', 'NO_SIGN_REQUEST': 'YES'}
    for name, value in settings.items():
        monkeypatch.setenv(f'AWS_{name}', value)
    name = f'bucket/{failure}.tif'  # GDAL remembers a file by its name
    (server.folder / 'bucket').mkdir()
    scene, server.failures = server.scene.rename(server.folder / name), iter([None, failure])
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
        transform = Affine(0.5, 0, 400000 + left / 2, 0, -0.5, 5800000)
        write_raster(
            server.folder / f'tile{left}.tif', image[:, :, left : left + 48], crs=UTM['crs'], transform=transform
        )
    for index, band in enumerate(image):
        write_raster(server.folder / f'part{index}.tif', band, **UTM)
    for flag, names in (('--mosaic', ['tile0', 'tile48']), ('--stack', ['part0', 'part1', 'part2'])):
        urls = [server.url.replace('scene', name) for name in names]
        cli('predict', tiny.checkpoint, *urls, flag, '--out', tmp_path / 'map.tif', '--overwrite')
        np.testing.assert_array_equal(read_raster(tmp_path / 'map.tif'), read_raster(expected))
    assert 'only in their query' in cli.fails(
        'predict', tiny.checkpoint, server.url, f'{server.url}1', '--out', tmp_path
    )


def test_a_server_that_answers_head_is_asked_only_for_ranges(server, monkeypatch):
    def answer_head(handler):
        handler.send_response(200)
        handler.send_header('Content-Length', str(server.scene.stat().st_size))
        handler.end_headers()

    ranges, answer_get = [], RangeHandler.do_GET
    monkeypatch.setattr(RangeHandler, 'do_HEAD', answer_head, raising=False)
    monkeypatch.setattr(RangeHandler, 'do_GET', lambda self: ranges.append(self.headers['Range']) or answer_get(self))
    (server.folder / 'bucket').mkdir()
    shutil.copy(server.scene, server.folder / 'bucket')
    with open_url(f'http://{server.host}/bucket/scene.tif') as imagery:
        np.testing.assert_array_equal(imagery.read()[0], read_raster(server.scene))
    assert ranges and all(ranges)


def open_url(url):
    return closing(RemoteImagery(*remote.as_input_paths(url)))


@contextmanager
def serve_in_child(server, failures=()):
    """Serve from a child process, since rasterio holds the GIL while GDAL fetches a mask's tags."""
    server.failures = iter(failures)
    child = multiprocessing.get_context('fork').Process(target=server.serve_forever)
    child.start()
    try:
        yield
    finally:
        child.kill()
        child.join()


@pytest.mark.filterwarnings('ignore:.*use of fork:DeprecationWarning')
@pytest.mark.parametrize('failure', ['short', 'less', 'drop'])
def test_no_failed_request_loses_a_tag_or_the_mask(server, failure):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(server.scene, 'r+') as raster:
        raster.write_mask(np.random.default_rng(0).random(raster.shape) > 0.5)
    with rasterio.open(server.scene, 'r+') as raster:  # moves the tags to the end, far from the mask's
        raster.update_tags(NOTE='x' * 40_000)
        raster.nodata = 7

    def contents(imagery):
        return imagery.grid, imagery.nodata, imagery.raster.tags(), [array.tobytes() for array in imagery.read()]

    server.shutdown()
    with Imagery.open(server.scene) as local, serve_in_child(server), open_url(server.url) as imagery:
        expected = contents(local)
        assert contents(imagery) == expected
    for index in range(server.requests.value):
        with serve_in_child(server, [None] * index + [failure]), open_url(server.url) as imagery:
            assert contents(imagery) == expected, index


def test_a_changed_file_is_noticed(cli, tiny, server, tmp_path):
    args = ('predict', tiny.checkpoint, server.url, '--window', 256, '--out', tmp_path / 'maps')
    cli(*args)
    with open_url(server.url) as imagery:
        content = server.scene.read_bytes()
        assert remote.remote_version(imagery.name) == f'{len(content)}:"{zlib.crc32(content)}"'
        with rasterio.open(server.scene, 'r+') as raster:
            raster.write(pixels := 255 - raster.read())
        with pytest.raises(InputError, match='changed on its server'):
            imagery.read()
    with open_url(server.url) as imagery:
        np.testing.assert_array_equal(imagery.read()[0], pixels)
    assert '--overwrite' in cli.fails(*args)


@pytest.mark.parametrize('query', ['?sig=secret42', '?path=a/b&sig=secret42', f'?key={"k" * 900}&sig=secret42&v=a/b'])
def test_a_vrt_is_refused_and_gdals_messages_hold_no_signature(server, monkeypatch, caplog, capfd, query):
    caplog.set_level(logging.DEBUG, 'rasterio')
    monkeypatch.setenv('CPL_DEBUG', 'ON')
    (server.folder / 'bucket').mkdir()
    rasterio.shutil.copy(server.scene, server.folder / 'bucket/vrt.tif', driver='VRT')
    (server.folder / 'bucket/cut.tif').write_bytes(server.scene.read_bytes()[:100_000])
    for name in ('vrt', 'cut'):
        url = f'http://{server.host}/bucket/{name}.tif{query}'
        with pytest.raises(InputError, match='Check that it is a GeoTIFF') as caught, open_url(url) as imagery:
            imagery.read()
        assert 'secret42' not in ''.join([*traceback.format_exception(caught.value), caplog.text, *capfd.readouterr()])


def refuse(status, body='', **headers):
    """Return a failure that answers with this status, body and headers."""

    def answer(handler):
        handler.send_response_only(status)
        for name, value in {'Content_Length': len(body), **headers}.items():
            handler.send_header(name.replace('_', '-'), value)
        handler.end_headers()
        handler.wfile.write(body.encode())
        return True

    return answer


def write_vrt_of(url, path):
    source = f'<SourceFilename>/vsicurl/{url.replace("&", "&amp;")}</SourceFilename><SourceBand>1</SourceBand>'
    band = f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource>{source}</SimpleSource></VRTRasterBand>'
    path.write_text(f'<VRTDataset rasterXSize="768" rasterYSize="640">{band}</VRTDataset>')
    return path


def test_every_request_names_mmrs_as_hosts_behind_cloudflare_need(server, tmp_path):
    agents = set()
    server.failures = itertools.repeat(lambda handler: agents.add(handler.headers['User-Agent']))
    with open_url(server.url) as imagery, Imagery.open(write_vrt_of(server.url, tmp_path / 'a.vrt')) as mosaic:
        np.testing.assert_array_equal(imagery.read()[0][:1], mosaic.read()[0])
    assert agents == {web.USER_AGENT}


@pytest.mark.parametrize('start', [0, 5])
@pytest.mark.parametrize(
    ('status', 'headers'),
    [
        (429, {'Retry_After': '40'}),
        (503, {'Retry_After': 'Wed, 21 Oct 2015 07:28:40 GMT', 'Date': 'Wed, 21 Oct 2015 07:28:00 GMT'}),
    ],
)
def test_a_rate_limit_is_waited_out(server, monkeypatch, start, status, headers):
    waits = []
    monkeypatch.setattr(web, 'sleep', waits.append)
    monkeypatch.setitem(remote._GDAL_OPTIONS, 'GDAL_HTTP_RETRY_DELAY', '0.001')
    limit = itertools.repeat(lambda handler: not waits and refuse(status, **headers)(handler))
    server.failures = itertools.chain([None] * start, limit)
    with open_url(server.url) as imagery:
        np.testing.assert_array_equal(imagery.read()[0], read_raster(server.scene))
    assert waits == [40]


@pytest.mark.parametrize(
    ('failure', 'advice'),
    [
        (refuse(403, 'error code: 1010', Server='cloudflare'), 'Cloudflare keeps programs'),
        (refuse(403, 'Anonymous users cannot invoke requests against Requester Pays buckets'), 'AWS_REQUEST_PAYER'),
        (refuse(400, 'Bucket is a requester pays bucket but no user project provided.'), '--billing-project'),
        (refuse(403, 'Access Denied', Server='AmazonS3'), 'private, give a signed URL.*AWS_REQUEST_PAYER'),
        (refuse(403), 'needs no login'),
        (refuse(404), 'Check the URL'),
        (refuse(429, Retry_After=3600), 'asks to wait 3,600 s'),
    ],
)
def test_a_refusal_gets_its_own_remedy(server, failure, advice):
    server.failures = itertools.repeat(failure)
    with pytest.raises(InputError, match=advice) as caught:
        open_url(f'http://{server.host}/bucket/scene.tif')
    assert 'expired' not in str(caught.value) and server.requests.value == 1


@pytest.mark.parametrize('is_unsigned', [True, False])
def test_the_remedy_for_a_requester_pays_bucket_works(server, monkeypatch, is_unsigned):
    # With keys of its own, GDAL looks for none elsewhere.
    settings = {'S3_ENDPOINT': server.host, 'HTTPS': 'NO', 'VIRTUAL_HOSTING': 'FALSE', 'EC2_METADATA_DISABLED': 'true'}
    settings |= {'ACCESS_KEY_ID': 'made-up', 'SECRET_ACCESS_KEY': 'made-up', 'REGION': 'us-east-1'}
    for name, value in {**settings, 'NO_SIGN_REQUEST': 'YES' if is_unsigned else 'NO'}.items():
        monkeypatch.setenv(f'AWS_{name}', value)
    monkeypatch.delenv('AWS_REQUEST_PAYER', raising=False)
    (server.folder / 'bucket').mkdir()
    name = f'bucket/paid-{is_unsigned}.tif'
    shutil.copy(server.scene, server.folder / name)
    denied = refuse(
        403, '<?xml version="1.0"?><Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>'
    )
    server.failures = itertools.repeat(lambda handler: 'x-amz-request-payer' not in handler.headers and denied(handler))
    with pytest.raises(InputError, match='AWS_REQUEST_PAYER=requester') as caught:
        open_url(f's3://{name}')
    assert ('unset AWS_NO_SIGN_REQUEST' in str(caught.value)) == is_unsigned
    monkeypatch.setenv('AWS_NO_SIGN_REQUEST', 'NO')
    monkeypatch.setenv('AWS_REQUEST_PAYER', 'requester')
    with open_url(f's3://{name}') as imagery:
        np.testing.assert_array_equal(imagery.read()[0], read_raster(server.scene))


def test_files_threads_and_windows_share_their_connections(server, monkeypatch):
    def answer_head(handler):
        clients.add(handler.client_address)
        refuse(200, Content_Length=server.scene.stat().st_size)(handler)

    def read(url):
        with open_url(url) as imagery:
            imagery.read(Window(200, 0, 100, 640))  # a range for each row of tiles

    clients = set()
    monkeypatch.setattr(RangeHandler, 'protocol_version', 'HTTP/1.1')
    monkeypatch.setattr(RangeHandler, 'do_HEAD', answer_head, raising=False)
    server.failures = itertools.repeat(lambda handler: clients.add(handler.client_address))
    for number in range(4):
        shutil.copy(server.scene, server.folder / f'bucket{number}.tif')
        thread = threading.Thread(target=read, args=[f'http://{server.host}/bucket{number}.tif'])
        thread.start()
        thread.join()
    assert len(clients) == 2  # GDAL's, and the one that asks for versions


def test_tiles_whose_offsets_did_not_arrive_are_not_read_as_empty(server, monkeypatch):
    monkeypatch.setitem(remote._GDAL_OPTIONS, 'GDAL_HTTP_RETRY_DELAY', '0.001')  # GDAL retries for each tile
    with open_url(server.url) as imagery:
        with open_url(server.url):  # closing it drops the header from GDAL's cache
            pass
        server.failures = itertools.repeat(
            lambda handler: handler.headers['Range'] != 'bytes=0-0' and refuse(500)(handler)
        )
        with pytest.raises(InputError, match='cannot be read'):
            imagery.read()
