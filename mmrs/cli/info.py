"""Describe the environment, or with a config, count its parameters and MACs."""

import argparse
import platform

from .. import register_all
from ..common.errors import logger
from ..common.stack import installed_stacks, installed_version
from ..version import __version__
from .running import add_overrides, overridden_config

_PACKAGES = ('torch', 'torchvision', 'numpy', 'rasterio', 'onnxruntime')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('config', nargs='?', help='a config file, or the name of one of ours')
    add_overrides(parser)


def _row(name: str, value: object) -> None:
    print(f'{name:<24}{value}', flush=True)


def _describe_environment() -> None:
    """Versions come first, since they help most when the import below fails."""
    stacks = installed_stacks()
    _row('mmrs', __version__)
    _row('python', platform.python_version())
    _row('stack', ' and '.join(stacks) or 'none')
    for versions in (*stacks.values(), {name: installed_version(name) or 'not installed' for name in _PACKAGES}):
        for name, version in versions.items():
            _row(name, version)
    register_all()
    from ..common.devices import choose_compute, fault_warning, native_precisions
    from ..ops.deform_conv import mmcv_op, resolve_backend

    compute = choose_compute()
    _row('device', compute.hardware)
    _row('precisions', ', '.join(native_precisions(compute.device)))
    backend, has_ops = resolve_backend('auto', compute.device), 'installed' if mmcv_op() else 'not installed'
    _row('deformable convolution', f"{backend} (mmcv's ops are {has_ops})")
    if compute.fault:
        logger.warning(fault_warning(compute))


def _describe_model(args: argparse.Namespace) -> None:
    config = overridden_config(args)
    from ..checkpoints.card import ModelCard
    from ..checkpoints.embedded_config import build_model
    from ..common.configs import config_errors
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


def run(args: argparse.Namespace) -> None:
    if args.config:
        _describe_model(args)
    else:
        _describe_environment()
