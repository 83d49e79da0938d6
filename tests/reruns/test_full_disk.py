"""A full disk, for which a limit on the size of files stands in, and a file that another program holds."""

import errno
import json
import os
from contextlib import contextmanager
from pathlib import Path

import pytest

from mmrs.common import files
from mmrs.common.files import write_csv, write_json, write_text

from ..helpers import UTM, write_raster
from .inputs import image, snapshot

resource = pytest.importorskip('resource')


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    ('command', 'size', 'name'),
    [
        ('export {checkpoint} --out out/slim.pth', 5000, 'out/slim.pth'),
        ('config scsm {data} --out out/mine.py', 100, 'temporary folder'),
        ('predict {checkpoint} scene.tif --out out/map.tif', 500, 'out/map.tif'),
        ('prepare folder --images {source}/images --labels {source}/masks --out out', 3000, 'out/img_dir/'),
        ('train {config} --work-dir out --max-iters 1', 60_000, 'out/iter_1.pth'),
        ('train {config} --work-dir out --max-iters 1', 100, ''),
    ],
)
def test_a_full_disk_is_named_with_a_remedy_for_the_command(cli, tiny, command, size, name):
    write_raster('scene.tif', image(), **UTM)
    with room_for(size):
        printed = cli.fails(*command.format(**vars(tiny)).split())
    error = printed.rpartition('error: ')[2]
    assert name in error and 'Free some space, and run the command again' in error
    assert ('--resume' in error) == command.startswith('train')
    assert 'Errno' not in error and 'Traceback' not in printed and not list(Path().rglob('*.partial'))


def test_a_failed_overwrite_keeps_the_earlier_map_and_its_by_products(cli, tiny):
    words = 'predict', tiny.checkpoint, write_raster('scene.tif', image(), **UTM), '--out', 'out/map.tif'
    cli(*words, '--polygons', '--areas')
    before = snapshot('out')
    with room_for(500):
        cli.fails(*words, '--overwrite')
    assert snapshot('out') == before


@pytest.mark.parametrize('refusals', [2, 100])
def test_a_file_that_a_viewer_holds_is_waited_for(monkeypatch, refusals):
    """Windows cannot replace an open file."""
    write_text('a.txt', 'old')
    replace, calls = os.replace, []

    def refuse_at_first(source, target):
        calls.append(target)
        if len(calls) <= refusals:
            raise PermissionError(errno.EACCES, 'Access is denied')
        replace(source, target)

    monkeypatch.setattr(os, 'replace', refuse_at_first)
    monkeypatch.setattr(files, '_REPLACE_DELAYS', [0] * 6)
    if refusals == 2:
        write_text('a.txt', 'new')
    else:
        with pytest.raises(PermissionError, match=r'a\.txt cannot be replaced.*Close any program'):
            write_text('a.txt', 'new')
    assert snapshot('.') == {'a.txt': b'new' if refusals == 2 else b'old'}


def test_a_name_that_is_not_utf8_survives_in_json_and_csv():
    name = os.fsdecode(b'caf\xe9')
    write_json('a.json', [name, '道路'])
    write_csv('a.csv', [[name]])
    assert json.loads(Path('a.json').read_bytes()) == [name, '道路']
    assert Path('a.csv').read_text('utf-8-sig').startswith('caf')
