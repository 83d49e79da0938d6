"""45a6879_undescribed/ holds synthetic sources whose metadata that commit ignored, and what it made of them.

described.tif is tagged as RGB and described as blue, green, red. The Landsat 5 product has a thermal band, and a scale
and offset by its name. The files never change. The sources' modification time was 1e9.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from ..helpers import read_raster

STORED = Path(__file__).parent / '45a6879_undescribed'
SOURCES = pytest.mark.parametrize(('name', 'source'), [('described', 'described.tif'), ('landsat', 'landsat')])


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / 'project'))
    for path in Path().rglob('*.*'):
        os.utime(path, (1e9, 1e9))


@SOURCES
def test_the_model_reads_its_bands_and_values_as_it_did(cli, name, source):
    assert 'Skipped' in cli('predict', f'{name}.pth', source, '--out', f'{name}_map.tif')
    printed = cli('predict', f'{name}.pth', source, '--out', 'now.tif')
    assert np.mean(read_raster('now.tif') == read_raster(f'{name}_map.tif')) > 0.998
    assert not any(word in printed for word in ('reordered', 'converted', 'may be poor'))


@SOURCES
def test_the_dataset_is_kept_until_it_is_overwritten(cli, name, source):
    words = (
        'prepare',
        'folder',
        '--images',
        source,
        '--labels',
        'mask.tif',
        '--val-fraction',
        0,
        '--out',
        f'{name}_data',
    )
    printed = cli(*words)
    assert '1 of 1 scenes were there' in printed and 'kept as an earlier mmrs prepared it' in printed
    for path in (STORED / f'{name}_data').rglob('*.*'):
        assert path.relative_to(STORED).read_bytes() == path.read_bytes()
    printed = cli(*words, '--overwrite')
    assert 'earlier' not in printed and ('Blue, Green, Red' if name == 'described' else 'thermal B6') in Path(
        f'{name}_data/overview.html'
    ).read_text(encoding='utf-8')
