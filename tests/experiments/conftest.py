import pytest

from mmrs.cli import main

from ..helpers import blocky_labels, painted, write_raster


@pytest.fixture(scope='session')
def evaluated(tmp_path_factory):
    """Predictions of two wide scenes: the labels themselves, and a copy that is wrong in one known square."""
    folder = tmp_path_factory.mktemp('evaluated')
    for index, split in enumerate(('train', 'val', 'val')):
        labels = blocky_labels(260, 700, seed=index, block=32)
        write_raster(folder / f'images/{split}/s{index}.png', painted(labels))
        write_raster(folder / f'masks/{split}/s{index}.png', labels)
        write_raster(folder / f'right_maps/s{index}.png', labels)
        if index == 2:
            labels[:256, 400:656] = (labels[:256, 400:656] + 1) % 3
        write_raster(folder / f'wrong_maps/s{index}.png', labels)
    for argv in (
        ('prepare', 'folder', '--images', folder / 'images', '--labels', folder / 'masks', '--out', folder / 'data'),
        *(
            ('evaluate', folder / f'{name}_maps', folder / 'data', '--out', folder / name)
            for name in ('right', 'wrong')
        ),
    ):
        assert main([str(arg) for arg in argv]) == 0
    return folder
