"""Argument types and flags that several commands share, and loading a config with the flags applied."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import register_all

if TYPE_CHECKING:
    from mmengine.config import Config


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'{text!r} is not a whole number of at least 1')
    return int(text)


def _parse_bands(text: str) -> list[int]:
    return [positive_int(part.strip()) for part in text.split(',') if part.strip()]


class _FlattenAction(argparse.Action):
    """An action that joins the parsed lists, so that ``3,2,1`` and ``3 2 1`` mean the same."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, option: str | None = None
    ) -> None:
        setattr(namespace, self.dest, [number for numbers in values for number in numbers])


def add_bands(parser: argparse._ActionsContainer, purpose: str) -> None:
    text = f'{purpose}, counted from 1, such as 3,2,1'
    parser.add_argument('--bands', type=_parse_bands, nargs='+', action=_FlattenAction, metavar='N', help=text)


def _parse_nodata(text: str) -> float | str:
    try:
        return 'none' if text.lower() == 'none' else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is neither a number nor "none"') from None


def add_imagery(parser: argparse._ActionsContainer, path_type: type = Path) -> None:
    """Add the flags that say how files become scenes, which are the same for preparing and predicting."""
    parser.add_argument(
        '--stack',
        action=argparse.BooleanOptionalAction,
        help="treat each file as one band of a scene, whatever its name (default: only files with Sentinel-2's or "
        "Landsat's band names; to predict, as in training)",
    )
    parser.add_argument(
        '--extra-bands',
        type=path_type,
        nargs='+',
        action='extend',
        default=[],
        metavar='PATH',
        help='files or folders of extra bands on any grid, such as a height model',
    )
    parser.add_argument(
        '--nodata',
        type=_parse_nodata,
        metavar='VALUE',
        help='the value of missing pixels, or "none" (default: what the file declares, fill values such as '
        '-9999, and wide white or black margins)',
    )
    parser.add_argument('--no-exif', dest='exif', action='store_false', help='ignore the EXIF orientation of photos')


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--overwrite', action='store_true', help='replace outputs that exist already')


def add_tta(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        '--tta',
        action='store_const',
        const='flips',
        default=False,
        help='test-time augmentation (TTA): average the predictions over scales and flips',
    )
    parser.add_argument(
        '--tta-all',
        action='store_const',
        const='all',
        dest='tta',
        help='like --tta, with all eight flips and quarter turns',
    )


def add_trust(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--trust-checkpoint',
        action='store_true',
        help='load a checkpoint that holds more than tensors and plain data, which lets it run code',
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'checkpoint', help='a .pth from training or `mmrs export`; `mmrs predict` also takes an .onnx, or hf://ORG/NAME'
    )
    parser.add_argument('--config', help='build the network from this config, for a model with modules of your own')
    add_trust(parser)


def add_compute(
    parser: argparse._ActionsContainer,
    default_text: str,
    default_precision: str | None = None,
    extra_precisions: Sequence[str] = (),
) -> None:
    """Add ``--device`` and ``--precision``. ``default_text`` describes the default precision in the help."""
    parser.add_argument('--device', help='cpu, cuda, cuda:1, mps, ... (default: a working GPU if any, else cpu)')
    parser.add_argument(
        '--precision',
        choices=['fp32', 'tf32', 'bf16', 'fp16', *extra_precisions],
        default=default_precision,
        help=f'the numerical precision (default: {default_text})',
    )


def add_encoder(parser: argparse._ActionsContainer, default_text: str) -> None:
    parser.add_argument(
        '--encoder', metavar='TIMM_NAME', help=f"one of timm's pretrained networks (default: {default_text})"
    )
    parser.add_argument(
        '--weights',
        metavar='SOURCE',
        help="the encoder's weights, as a file, a folder, a URL or hf://ORG/NAME; --encoder defaults to their network",
    )
    parser.add_argument(
        '--weights-bands', nargs='+', metavar='NAME', help='the bands that --weights were trained on (default: R G B)'
    )
    for name in ('mean', 'std'):
        text = f"the {name} that they were normalised with, in the imagery's units: one, or one for each band"
        parser.add_argument(f'--weights-{name}', nargs='+', type=float, metavar='X', help=text)


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('config', help='a config file, or the name of a built-in config')


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--cfg-options',
        nargs='+',
        action='extend',
        default=[],
        metavar='KEY=VALUE',
        help='override settings of the config',
    )
    parser.add_argument(
        '--crop-size', type=positive_int, help="the side of the training crop and test window, overriding the config's"
    )


def add_run_arguments(parser: argparse.ArgumentParser, default_precision_text: str) -> None:
    """Add the flags that ``train`` and ``test`` share, including those of mmseg's scripts."""
    add_compute(parser, default_precision_text)
    parser.add_argument('--work-dir', help='where logs and results go (default: work_dirs/CONFIG_NAME)')
    parser.add_argument('--data-root', help="the prepared dataset, in place of the config's")
    add_overrides(parser)
    parser.add_argument('--launcher', choices=['none', 'pytorch', 'slurm', 'mpi'], default='none', help='job launcher')
    parser.add_argument('--local_rank', '--local-rank', type=int, default=0, help=argparse.SUPPRESS)
    add_trust(parser)


def load_config_with_overrides(args: argparse.Namespace) -> 'Config':
    """Load ``args.config``, and apply the flags of :func:`add_overrides`."""
    register_all()
    from ..common.config import apply_options, load_config, set_crop_size

    config = load_config(args.config)
    # Record the batch size that the config was tuned for, before --cfg-options can change it.
    if 'runner_type' in config and 'batch_size' in (config.get('train_dataloader') or {}):
        config.setdefault('recipe_batch_size', config.train_dataloader.batch_size)
    apply_options(config, args.cfg_options)
    if args.crop_size:
        set_crop_size(config, args.crop_size)
    return config


def load_run_config(args: argparse.Namespace) -> 'Config':
    """Load ``args.config``, and apply the flags of :func:`add_run_arguments`."""
    config = load_config_with_overrides(args)
    from ..common.config import set_data_root

    os.environ.setdefault('LOCAL_RANK', str(args.local_rank))
    config.launcher = args.launcher
    for name in ('device', 'precision'):
        if getattr(args, name):
            config.merge_from_dict({f'env_cfg.{name}': getattr(args, name)})
    config.work_dir = args.work_dir or config.get('work_dir') or str(Path('work_dirs', Path(config.filename).stem))
    config.dumped_in = os.path.abspath(config.work_dir)  # so that the runner's dump can follow a move of the project
    if args.data_root:
        set_data_root(config, args.data_root)
    elif 'default_data_root' not in config and any(option.startswith('data_root=') for option in args.cfg_options):
        set_data_root(config, str(config.data_root))
    return config
