"""Describe the environment, a trained model or a config, or check a device."""

import argparse
import platform
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from .. import register_all
from ..common.device.nvidia_driver import find_driver
from ..common.env import import_base_libraries, installed_stacks, installed_version
from ..common.errors import InputError, logger, plural
from ..version import __version__
from .arguments import add_compute, add_overrides, add_trust, load_config_with_overrides

if TYPE_CHECKING:
    from mmengine.config import Config

    from ..common.device.compute import Compute
    from ..experiments.device_check import CheckResult

# The columns of --check's Markdown table, with their widths.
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
_PACKAGES = ('torch', 'torchvision', 'numpy', 'rasterio', 'onnxruntime')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'config',
        nargs='?',
        metavar='MODEL_OR_CONFIG',
        help='a .pth, an .onnx, the folder of a fit or an hf:// name, for its card; or a config file or built-in '
        'name, for its parameters, MACs and training memory',
    )
    parser.add_argument(
        '--check',
        action='store_true',
        help="check that the device agrees with the CPU on each paper's network, or on CONFIG",
    )
    add_compute(parser, 'with --check, every precision that the device supports')
    add_overrides(parser)
    add_trust(parser)


def _print_row(*cells: str) -> None:
    padded = [cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)]
    print(f'| {" | ".join(padded)} |', flush=True)


def _format_verdict(result: 'CheckResult') -> str:
    if result.failure:
        return f'FAILED: {result.failure.replace("|", "/")}'
    return 'ok' if result.agrees else f'DISAGREES, worst in {result.worst_module}'


def _format_cells(result: 'CheckResult', batch_size: int) -> list[str]:
    errors = ['-' if error is None else f'{error:.0e}' for error in (result.logit_error, result.gradient_error)]
    no_time = '-' if result.failure else 'OOM'
    time = no_time if result.seconds is None else f'{1000 * result.seconds:.0f} ms'
    memory = '-' if result.peak_bytes is None else f'{result.peak_bytes / 2**30:.1f} GiB'
    return [result.precision, *errors, f'{batch_size} x {result.side} px', time, memory, _format_verdict(result)]


def print_check(configs: dict[str, 'Config'], computes: list['Compute']) -> bool:
    """Print a table of checks, and return whether every network agrees with the CPU in every precision."""
    from ..common.device.compute import adaptive_num_threads
    from ..experiments.device_check import BATCH_SIZE, check_network

    print(f'\nForward and backward on {computes[0].hardware}. Errors are relative to the CPU in fp32.\n')
    _print_row(*_COLUMNS)
    _print_row(*('-' * width for width in _COLUMNS.values()))
    results = []
    with adaptive_num_threads() as adapt_threads:
        for name, config in configs.items():
            for result in check_network(config, computes):
                _print_row(name, *_format_cells(result, BATCH_SIZE))
                results.append(result)
                adapt_threads()
    failed = [result for result in results if not result.agrees]
    if failed:
        print(
            f'\n{len(failed)} of {plural(len(results), "check")} failed. Avoid those precisions on this device, '
            'and paste all of the above into a bug report.'
        )
    else:
        print(f'\n{plural(len(results), "check")} passed, and none failed.')
    return not failed


def _print_field(name: str, value: object) -> None:
    print(f'{name:<24}{value}', flush=True)


def _describe_environment(device: str | None) -> 'Compute':
    """Print the versions, then choose, print and return the device. Versions come first in case an import fails."""
    stacks = installed_stacks()
    _print_field('mmrs', __version__)
    _print_field('system', platform.platform())
    _print_field('python', platform.python_version())
    _print_field('stack', ' and '.join(stacks) or 'none')
    for versions in stacks.values():
        for name, version in versions.items():
            _print_field(name, version)
    for name in _PACKAGES:
        _print_field(name, installed_version(name) or 'not installed')
    if driver := find_driver():
        _print_field('NVIDIA driver', f'for CUDA {driver.cuda[0]}.{driver.cuda[1]}')
        _print_field('GPUs', ', '.join(gpu.name for gpu in driver.gpus))
    register_all()
    from ..common.device.compute import choose_compute, cpu_fallback_warning, native_precisions
    from ..ops.deform_conv import mmcv_op, resolve_backend

    compute = choose_compute(device)
    _print_field('device', compute.hardware)
    _print_field('precisions', ', '.join(native_precisions(compute.device)))
    backend = resolve_backend('auto', compute.device)
    ops_status = 'installed' if mmcv_op() else 'not installed'
    _print_field('deformable convolution', f"{backend} (mmcv's ops are {ops_status})")
    if compute.fallback_reason:
        logger.warning(cpu_fallback_warning(compute))
    return compute


def _describe_config(args: argparse.Namespace) -> None:
    config = load_config_with_overrides(args)
    from ..checkpoints.builder import build_model
    from ..checkpoints.card import ModelCard
    from ..common.config import wrap_config_errors
    from ..engine.memory import GIB, estimate_training_memory
    from ..experiments.complexity import count_model_macs, count_parameters

    with wrap_config_errors(config.filename):
        model, card = build_model(config.model), ModelCard.from_config(config.model, {})
        macs = count_model_macs(model, len(card.bands), card.window)
    _print_field('parameters', f'{count_parameters(model) / 1e6:.2f} M')
    for name, part in model.named_children():
        if count := count_parameters(part):
            _print_field(f'  {name}', f'{count / 1e6:.2f} M ({count:,}, {type(part).__name__})')
    _print_field(
        f'MACs at {card.window[0]} x {card.window[1]}',
        f'{macs.layers / 1e9:.2f} G in layers, and {macs.products / 1e9:.2f} G in attention products',
    )
    if batch_size := (config.get('train_dataloader') or {}).get('batch_size'):
        estimate = 'unknown, since the network does not run on the meta device'  # as when it calls .item()
        with wrap_config_errors(config.filename), suppress(RuntimeError):
            fp32, mixed = (
                estimate_training_memory(config, batch_size, precision) / GIB for precision in ('fp32', 'fp16')
            )
            estimate = f'about {fp32:.1f} GiB, or {mixed:.1f} with --amp'
        _print_field(f'training batch of {batch_size}', estimate)


def _check_device(args: argparse.Namespace) -> bool:
    """Run ``--check``, and return whether it passed. Falling back from a GPU to the CPU counts as a failure."""
    compute = _describe_environment(args.device)
    from ..common.config import PAPER_CONFIGS, load_config
    from ..common.device.compute import choose_compute, native_precisions

    if args.config:
        config = load_config_with_overrides(args)
        configs = {Path(config.filename).stem: config}
    else:
        configs = {network: load_config(name) for network, name in PAPER_CONFIGS.items()}
    precisions = [args.precision] if args.precision else native_precisions(compute.device)
    agrees = print_check(configs, [choose_compute(compute.device, precision) for precision in precisions])
    if compute.fallback_reason:
        print(f'Only the CPU was checked. The GPU was not, because {compute.fallback_reason}')
    return agrees and not compute.fallback_reason


def _is_model(name: str) -> bool:
    """Tell whether an argument names a trained model, and not a config."""
    is_file = Path(name).suffix.lower() in ('.pth', '.pt', '.onnx')
    return is_file or name.startswith('hf:') or Path(name, 'model.pth').is_file()


def _describe_model(model: str, args: argparse.Namespace) -> None:
    if args.check or args.cfg_options:
        raise InputError(f'--check and --cfg-options take a config, and {model} is a trained model. Leave them out.')
    import_base_libraries()
    from ..inference.card_text import format_card
    from ..inference.model import read_card

    print(format_card(read_card(model, args.trust_checkpoint)))


def run(args: argparse.Namespace) -> int:
    if args.config and _is_model(args.config):
        _describe_model(args.config, args)
        return 0
    if args.check:
        return 0 if _check_device(args) else 1
    if args.config:
        _describe_config(args)
    else:
        _describe_environment(args.device)
    return 0
