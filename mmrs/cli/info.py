"""Describe the environment and check its device, or with a config, count its parameters, MACs and memory."""

import argparse
import platform
from pathlib import Path
from typing import TYPE_CHECKING

from .. import register_all
from ..common.errors import logger
from ..common.nvidia_driver import find_driver
from ..common.stack import installed_stacks, installed_version
from ..version import __version__
from .arguments import add_compute
from .checking import print_check
from .running import add_overrides, overridden_config

if TYPE_CHECKING:
    from ..common.devices import Compute

_PACKAGES = ('torch', 'torchvision', 'numpy', 'rasterio', 'onnxruntime')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('config', nargs='?', help='a config file, or the name of one of ours')
    parser.add_argument(
        '--check', action='store_true', help="run each paper's network, or this config, on the device against the CPU"
    )
    add_compute(parser, 'with --check, each that the device has')
    add_overrides(parser)


def _row(name: str, value: object) -> None:
    print(f'{name:<24}{value}', flush=True)


def _describe_environment(device: str | None) -> 'Compute':
    """Versions come first, since they help most when the import below fails."""
    stacks = installed_stacks()
    _row('mmrs', __version__)
    _row('system', platform.platform())
    _row('python', platform.python_version())
    _row('stack', ' and '.join(stacks) or 'none')
    for versions in stacks.values():
        for name, version in versions.items():
            _row(name, version)
    for name in _PACKAGES:
        _row(name, installed_version(name) or 'not installed')
    if driver := find_driver():
        _row('NVIDIA driver', f'for CUDA {driver.cuda[0]}.{driver.cuda[1]}')
        _row('cards', ', '.join(card.name for card in driver.cards))
    register_all()
    from ..common.devices import choose_compute, fault_warning, native_precisions
    from ..ops.deform_conv import mmcv_op, resolve_backend

    compute = choose_compute(device)
    _row('device', compute.hardware)
    _row('precisions', ', '.join(native_precisions(compute.device)))
    backend, has_ops = resolve_backend('auto', compute.device), 'installed' if mmcv_op() else 'not installed'
    _row('deformable convolution', f"{backend} (mmcv's ops are {has_ops})")
    if compute.fault:
        logger.warning(fault_warning(compute))
    return compute


def _describe_model(args: argparse.Namespace) -> None:
    config = overridden_config(args)
    from ..checkpoints.card import ModelCard
    from ..checkpoints.embedded_config import build_model
    from ..common.configs import config_errors
    from ..engine.memory import GIB, training_memory
    from ..experiments.complexity import count_parameters, model_cost

    with config_errors(config.filename):
        model, card = build_model(config.model), ModelCard.from_config(config.model, {})
        cost = model_cost(model, len(card.bands), card.window)
    _row('parameters', f'{count_parameters(model) / 1e6:.2f} M')
    for name, part in model.named_children():
        if count := count_parameters(part):
            _row(f'  {name}', f'{count / 1e6:.2f} M ({count:,}, {type(part).__name__})')
    _row(
        f'MACs at {card.window[0]} x {card.window[1]}',
        f'{cost.layers / 1e9:.2f} G in layers, and {cost.products / 1e9:.2f} G in attention products',
    )
    if batch := (config.get('train_dataloader') or {}).get('batch_size'):
        with config_errors(config.filename):
            single, mixed = (training_memory(config, batch, precision) / GIB for precision in ('fp32', 'fp16'))
        _row(f'training batch of {batch}', f'about {single:.1f} GiB, or {mixed:.1f} with --amp')


def _check(args: argparse.Namespace) -> bool:
    chosen = _describe_environment(args.device)
    from ..common.configs import PAPER_CONFIGS, load_config
    from ..common.devices import choose_compute, native_precisions

    if args.config:
        config = overridden_config(args)
        configs = {Path(config.filename).stem: config}
    else:
        configs = {network: load_config(name) for network, name in PAPER_CONFIGS.items()}
    precisions = [args.precision] if args.precision else native_precisions(chosen.device)
    agrees = print_check(configs, [choose_compute(chosen.device, precision) for precision in precisions])
    if chosen.fault:
        print(f'That was the CPU. The card was not checked, because {chosen.fault}')
    return agrees and not chosen.fault


def run(args: argparse.Namespace) -> int:
    if args.check:
        return 0 if _check(args) else 1
    if args.config:
        _describe_model(args)
    else:
        _describe_environment(args.device)
    return 0
