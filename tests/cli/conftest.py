import json

import pytest

from mmrs.cli import main
from mmrs.datasets.facts import DUBAI

from ..helpers import blocky_labels, write_raster
from ..prepare.downloads import coloured


def metrics_in(folder):
    return json.loads((folder / 'metrics.json').read_text())


@pytest.fixture(scope='session')
def little_dubai(tmp_path_factory):
    """Two synthetic scenes in Dubai's layout."""
    folder = tmp_path_factory.mktemp('dubai')
    for tile in (1, 2):
        colours = coloured(blocky_labels(70, 80, 5, seed=tile), DUBAI)
        for name in ('images/image_part_001.jpg', 'masks/image_part_001.png'):
            write_raster(folder / f'source/Tile {tile}' / name, colours)
    assert main(['prepare', 'dubai', str(folder / 'source'), '--out', str(folder / 'data')]) == 0
    return folder / 'data'
