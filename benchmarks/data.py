"""The time to prepare a synthetic 6000 px tile, and to load a 512 px training sample from it on one core."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cv2
import torch
from mmengine.registry import init_default_scope
from mmseg.datasets import PotsdamDataset

from mmrs.common.config import PAPER_CONFIGS, load_config
from mmrs.datasets import PotsdamSceneDataset
from mmrs.geo.raster import limit_gdal_cache
from mmrs.prepare.benchmarks import plan_benchmark
from mmrs.prepare.pipeline import prepare

from .measuring import median_times, memory_gb, print_hardware, print_header, print_row, run_in_new_process, time_call
from .synthetic import write_scene

_NUM_SAMPLES = 100


def _prepare(folder: Path) -> tuple[float, float]:
    """Prepare the tile, and return the seconds and the peak GB beyond the imports."""
    imports_gb = memory_gb('VmRSS')
    elapsed = time_call(lambda: prepare(plan_benchmark('potsdam', [folder / 'download.zip']), folder / 'scenes'))
    return elapsed, memory_gb() - imports_gb


def _write_patches(folder: Path) -> None:
    """Write PNG patches as mmseg's converter does."""
    dataset = PotsdamSceneDataset(folder / 'scenes', pipeline=[{'type': 'LoadRandomWindow', 'crop_size': 512}])
    for index in range(_NUM_SAMPLES):
        sample = dataset[0]
        for kind, pixels in (('img_dir', sample['img'][..., ::-1]), ('ann_dir', sample['gt_seg_map'] + 1)):
            (folder / kind).mkdir(exist_ok=True)
            cv2.imwrite(str(folder / kind / f'{index}.png'), pixels)


def _sample_loaders(folder: Path) -> dict[str, Callable[[], object]]:
    """Return, by title, functions that each load ``_NUM_SAMPLES`` samples."""
    pack = {'type': 'PackSegInputs'}
    pipelines = {'A random window alone': [{'type': 'LoadRandomWindow', 'crop_size': 512}, pack]}
    for network in ('sudnet', 'scsm', 'egunet'):
        config = load_config(PAPER_CONFIGS[network])
        pipelines[f'{network}, scaled and augmented'] = config.train_dataloader.dataset.pipeline
    datasets = {title: PotsdamSceneDataset(folder / 'scenes', pipeline=steps) for title, steps in pipelines.items()}
    datasets["mmseg's PNG patch alone"] = PotsdamDataset(
        data_root=str(folder),
        data_prefix={'img_path': 'img_dir', 'seg_map_path': 'ann_dir'},
        pipeline=[{'type': 'LoadImageFromFile'}, {'type': 'LoadAnnotations'}, pack],
    )
    return {title: partial(_load_samples, dataset) for title, dataset in datasets.items()}


def _load_samples(dataset: Sequence[object]) -> None:
    for index in range(_NUM_SAMPLES):
        dataset[index % len(dataset)]


def main() -> None:
    print_hardware()
    init_default_scope('mmseg')
    cv2.setNumThreads(0)  # as in training
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scene(folder / 'tile/top_potsdam_2_10_RGB.tif', 6000, folder / 'tile/top_potsdam_2_10_label.tif')
        shutil.make_archive(str(folder / 'download'), 'zip', folder / 'tile')
        elapsed, memory = run_in_new_process(_prepare, folder)
        print(f'Preparing one tile from its zip: {elapsed:.1f} s, and {memory:.2f} GB beyond the imports.\n')
        _write_patches(folder)
        loaders = _sample_loaders(folder)
        torch.set_num_threads(1)  # as in a loader worker
        with limit_gdal_cache():
            times = median_times(list(loaders.values()), 3)
    print_header('pipeline', 'time per sample')
    for title, elapsed in zip(loaders, times, strict=True):
        print_row(title, f'{1000 * elapsed / _NUM_SAMPLES:.1f} ms')


if __name__ == '__main__':
    main()
