"""The fraction of labels on which bf16 and ONNX Runtime agree with fp32 torch, for trained models on real scenes."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from mmrs.apis import SceneModel, export_model, load_model, predict_scene

from .measuring import print_hardware, print_header, print_row


def _predict_labels(model: SceneModel, scenes: list[Path], folder: Path) -> np.ndarray:
    predictions = []
    for scene in scenes:
        with rasterio.open(predict_scene(model, scene, folder / 'map.tif', overwrite=True)) as raster:
            predictions.append(raster.read(1).ravel())
    return np.concatenate(predictions)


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
                load_model(checkpoint, 'cpu', engine='torch'),
                load_model(checkpoint, 'cpu', precision='bf16', engine='torch'),
                load_model(exported, engine='onnxruntime'),
            )
            expected, *others = (_predict_labels(model, args.scenes, Path(name)) for model in models)
            print_row(checkpoint.parent.name, *(f'{np.mean(labels == expected):.3%}' for labels in others))


if __name__ == '__main__':
    main()
