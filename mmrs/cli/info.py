"""``mmrs info --check``: the verdicts on a device, as a Markdown table to paste into a bug report.

MERGED: Describe the environment and check its device, or with a config, count its parameters, MACs and memory.
"""

import argparse
import platform
from pathlib import Path
from typing import TYPE_CHECKING

from .. import register_all
from ..common.device.nvidia_driver import find_driver
from ..common.env import installed_stacks, installed_version
from ..common.errors import logger
from ..version import __version__
from .arguments import add_compute, add_overrides, overridden_config

if TYPE_CHECKING:
    from mmengine.config import Config

    from ..common.device.compute import Compute
    from ..experiments.device_check import Verdict

_COLUMNS = {
    'network': 8,
    'precision': 9,
    'logit error': 11,
    'gradient error': 14,
    'timed batch': 11,
    'time': 9,
    'peak memory': 11,
    'verdict': 7,
}
if TYPE_CHECKING:
    from ..common.device.compute import Compute

_PACKAGES = ('torch', 'torchvision', 'numpy', 'rasterio', 'onnxruntime')


def _print_row(*cells: str) -> None:
    padded = [cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)]
    print(f'| {" | ".join(padded)} |', flush=True)


def _outcome(verdict: 'Verdict') -> str:
    if verdict.failure:
        return f'FAILED: {verdict.failure.replace("|", "/")}'
    return 'ok' if verdict.agrees else f'DISAGREES, most in {verdict.worst_part}'


def _cells(verdict: 'Verdict', images: int) -> list[str]:
    errors = ['-' if error is None else f'{error:.0e}' for error in (verdict.logit_error, verdict.gradient_error)]
    untimed = '-' if verdict.failure else 'no room'
    time = untimed if verdict.seconds is None else f'{1000 * verdict.seconds:.0f} ms'
    memory = '-' if verdict.peak_bytes is None else f'{verdict.peak_bytes / 2**30:.1f} GiB'
    return [verdict.precision, *errors, f'{images} x {verdict.side} px', time, memory, _outcome(verdict)]


def print_check(configs: dict[str, 'Config'], computes: list['Compute']) -> bool:
    """Whether every network agrees with the CPU in every precision."""
    from ..common.device.compute import adaptive_num_threads
    from ..experiments.device_check import IMAGES, check_network

    print(f'\nForward and backward on {computes[0].hardware}. Errors are relative to the CPU in fp32.\n')
    _print_row(*_COLUMNS)
    _print_row(*('-' * width for width in _COLUMNS.values()))
    verdicts = []
    with adaptive_num_threads() as adapt_threads:
        for name, config in configs.items():
            for verdict in check_network(config, computes):
                _print_row(name, *_cells(verdict, IMAGES))
                verdicts.append(verdict)
                adapt_threads()
    bad = [verdict for verdict in verdicts if not verdict.agrees]
    if bad:
        print(
            f'\n{len(bad)} of {len(verdicts)} rows are wrong. Avoid those precisions here, and report all of the above.'
        )
    else:
        print(f'\nAll {len(verdicts)} rows agree.')
    return not bad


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
        _row('cards', ', '.join(card.name for card in driver.gpus))
    register_all()
    from ..common.device.compute import choose_compute, cpu_fallback_warning, native_precisions
    from ..ops.deform_conv import mmcv_op, resolve_backend

    compute = choose_compute(device)
    _row('device', compute.hardware)
    _row('precisions', ', '.join(native_precisions(compute.device)))
    backend, has_ops = resolve_backend('auto', compute.device), 'installed' if mmcv_op() else 'not installed'
    _row('deformable convolution', f"{backend} (mmcv's ops are {has_ops})")
    if compute.fallback_reason:
        logger.warning(cpu_fallback_warning(compute))
    return compute


def _describe_model(args: argparse.Namespace) -> None:
    config = overridden_config(args)
    from ..checkpoints.builder import build_model
    from ..checkpoints.card import ModelCard
    from ..common.config import config_errors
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
    from ..common.config import PAPER_CONFIGS, load_config
    from ..common.device.compute import choose_compute, native_precisions

    if args.config:
        config = overridden_config(args)
        configs = {Path(config.filename).stem: config}
    else:
        configs = {network: load_config(name) for network, name in PAPER_CONFIGS.items()}
    precisions = [args.precision] if args.precision else native_precisions(chosen.device)
    agrees = print_check(configs, [choose_compute(chosen.device, precision) for precision in precisions])
    if chosen.fallback_reason:
        print(f'That was the CPU. The card was not checked, because {chosen.fallback_reason}')
    return agrees and not chosen.fallback_reason


def run(args: argparse.Namespace) -> int:
    if args.check:
        return 0 if _check(args) else 1
    if args.config:
        _describe_model(args)
    else:
        _describe_environment(args.device)
    return 0
