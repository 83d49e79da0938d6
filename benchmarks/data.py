"""Preparing a synthetic 6000 px tile, and loading random windows of it against mmseg's PNG patches."""

import shutil
import tempfile
from pathlib import Path

import cv2
from mmengine.registry import init_default_scope
from mmseg.datasets import PotsdamDataset

from mmrs.datasets import PotsdamSceneDataset
from mmrs.geo.raster import bounded_cache
from mmrs.prepare.benchmarks import plan_benchmark
from mmrs.prepare.run import prepare

from .measuring import in_new_process, medians, memory_gb, print_hardware, seconds
from .synthetic import write_scene

_SAMPLES = 100


def _prepare(folder: Path) -> tuple[float, float]:
    imports = memory_gb('VmRSS')
    elapsed = seconds(lambda: prepare(plan_benchmark('potsdam', [folder / 'download.zip']), folder / 'scenes'))
    return elapsed, memory_gb() - imports


def _write_patches(folder: Path) -> None:
    """As mmseg's converter writes them."""
    window = PotsdamSceneDataset(folder / 'scenes', pipeline=[{'type': 'LoadRandomWindow', 'crop_size': 512}])
    for number in range(_SAMPLES):
        sample = window[0]
        for kind, pixels in (('img_dir', sample['img'][..., ::-1]), ('ann_dir', sample['gt_seg_map'] + 1)):
            (folder / kind).mkdir(exist_ok=True)
            cv2.imwrite(str(folder / kind / f'{number}.png'), pixels)


def main() -> None:
    print_hardware()
    init_default_scope('mmseg')
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scene(folder / 'tile/top_potsdam_2_10_RGB.tif', 6000, folder / 'tile/top_potsdam_2_10_label.tif')
        shutil.make_archive(str(folder / 'download'), 'zip', folder / 'tile')
        print(
            'Preparing one tile from its zip: {:.1f} s, and {:.2f} GB beyond the imports.'.format(
                *in_new_process(_prepare, folder)
            )
        )
        _write_patches(folder)
        pack = {'type': 'PackSegInputs'}
        ours = PotsdamSceneDataset(folder / 'scenes', pipeline=[{'type': 'LoadRandomWindow', 'crop_size': 512}, pack])
        stock = PotsdamDataset(
            data_root=name,
            data_prefix={'img_path': 'img_dir', 'seg_map_path': 'ann_dir'},
            pipeline=[{'type': 'LoadImageFromFile'}, {'type': 'LoadAnnotations'}, pack],
        )
        with bounded_cache():
            times = medians(
                [lambda: all(ours[0] for _ in range(_SAMPLES)), lambda: all(stock[n] for n in range(_SAMPLES))], 5
            )
    print(
        'A 512 px sample with its labels: {:.1f} ms as a random window, {:.1f} ms as a PNG patch.'.format(
            *(1000 * t / _SAMPLES for t in times)
        )
    )


if __name__ == '__main__':
    main()
