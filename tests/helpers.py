"""Small synthetic files and models that many tests need."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
import torch
from affine import Affine
from mmengine.structures import PixelData
from mmseg.structures import SegDataSample

from mmrs.checkpoints.builder import build_model
from mmrs.common.config import load_config
from mmrs.geo.pixel_grid import reproject_shapes, transform_shapes

ROOT = Path(__file__).resolve().parents[1]
NETWORKS = ('sudnet', 'stunet', 'scsm', 'egunet', 'ssdt')
UTM = {'crs': 'EPSG:32633', 'transform': Affine(0.5, 0, 400000, 0, -0.5, 5800000)}
COLOURS = np.array([(200, 40, 40), (40, 200, 40), (40, 40, 200)], np.uint8)


def write_raster(path, pixels, colormap=None, **profile):
    """``pixels`` is (H, W) or (bands, H, W)."""
    path, pixels = Path(path), pixels[None] if pixels.ndim == 2 else pixels
    path.parent.mkdir(parents=True, exist_ok=True)
    driver = {'.png': 'PNG', '.jpg': 'JPEG'}.get(path.suffix.lower(), 'GTiff')
    count, height, width = pixels.shape
    with rasterio.open(path, 'w', driver, width, height, count, dtype=pixels.dtype, **profile) as raster:
        raster.write(pixels)
        if colormap:
            raster.write_colormap(1, colormap)
    return path


def write_area(path, shape, crs=UTM['crs']):
    """``shape`` is in the pixels of a raster that lies at ``UTM``."""
    placed = shapely.to_wkb([reproject_shapes(transform_shapes(shape, UTM['transform']), UTM['crs'], crs)])
    pyogrio.raw.write(path, placed, [], [], geometry_type='Unknown', crs=crs)
    return path


def read_raster(path):
    with rasterio.open(path) as raster:
        return raster.read(1) if raster.count == 1 else raster.read()


def blocky_labels(height, width, classes=3, seed=0, block=8):
    coarse = np.random.default_rng(seed).integers(classes, size=(height // block + 1, width // block + 1))
    return coarse.repeat(block, 0).repeat(block, 1)[:height, :width].astype(np.uint8)


def painted(labels, seed=0):
    """An image in which colour gives the class away."""
    noise = np.random.default_rng(seed).integers(-30, 30, (3, *labels.shape))
    return (COLOURS[labels].transpose(2, 0, 1) + noise).astype(np.uint8)


def nano(network, *options):
    torch.manual_seed(0)
    return build_model(load_config(f'{network}_nano_dubai-256', options).model)


def randomised(module, seed=0):
    """Off its initial values, at which gates, offsets and residual branches are zero and prove nothing."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for name, value in module.state_dict().items():
            if value.is_floating_point():
                noise = torch.randn(value.shape, generator=generator)
                if name.endswith('running_var'):
                    value += noise.abs() * 0.2
                else:
                    value += noise * (0.2 if value.ndim < 2 else 0.3 / value[0].numel() ** 0.5)
    return module


def calibrated(model, images):
    """With BatchNorm statistics that fit the images, as after training. Without, activations can grow without bound."""
    for module in model.modules():
        module.momentum = 1.0
    with torch.no_grad():
        model.train()(images)
    return model.eval()


def samples(batch, height, width, classes=5):
    return [SegDataSample(gt_sem_seg=PixelData(data=torch.randint(classes, (1, height, width)))) for _ in range(batch)]


def free_port():
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        return probe.getsockname()[1]


def environment(**extra):
    return {**os.environ, 'PYTHONPATH': str(ROOT), 'OMP_NUM_THREADS': '1', 'GLOO_SOCKET_IFNAME': 'lo', **extra}


def run_python(*words, **extra):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, env=environment(**extra), check=False)


def torchrun(*words):
    rendezvous = ('--nproc_per_node', 2, '--master_addr', '127.0.0.1', '--master_port', free_port())
    return run_python('-m', 'torch.distributed.run', *rendezvous, *words)


def weights_of(path):
    return torch.load(path, weights_only=True)['state_dict']


def assert_same_weights(left, right):
    assert left.keys() == right.keys()
    assert [name for name in left if not torch.equal(left[name], right[name])] == []
