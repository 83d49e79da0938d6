"""Trained models on real scenes: how many labels bf16 and ONNX Runtime leave as fp32 torch gives them."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from mmrs.apis import SceneModel, export_model, load_model, predict_scene

from .measuring import print_hardware, print_header, print_row


def _labels(model: SceneModel, scenes: list[Path], folder: Path) -> np.ndarray:
    maps = []
    for scene in scenes:
        with rasterio.open(predict_scene(model, scene, folder / 'map.tif', overwrite=True)) as raster:
            maps.append(raster.read(1).ravel())
    return np.concatenate(maps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('checkpoints', type=Path, nargs='+')
    parser.add_argument('--scenes', type=Path, nargs='+', required=True)
    args = parser.parse_args()
    print_hardware()
    print_header('checkpoint', 'bf16', 'ONNX Runtime')
    with tempfile.TemporaryDirectory() as name:
        for checkpoint in args.checkpoints:
            exported = export_model(checkpoint, Path(name, 'model.onnx'), overwrite=True)
            models = (
                load_model(checkpoint, 'cpu'),
                load_model(checkpoint, 'cpu', precision='bf16'),
                load_model(exported),
            )
            expected, *others = (_labels(model, args.scenes, Path(name)) for model in models)
            print_row(checkpoint.parent.name, *(f'{np.mean(labels == expected):.3%}' for labels in others))


if __name__ == '__main__':
    main()
