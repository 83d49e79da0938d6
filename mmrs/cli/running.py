"""What ``train`` and ``test`` share: mmseg's flags, and turning them into a config."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from .. import register_all
from .arguments import add_compute, add_trust, positive

if TYPE_CHECKING:
    from mmengine.config import Config


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('config', help='a config file, or the name of one of ours')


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
        '--crop-size', type=positive, help="the training crop and the test window, in place of the config's"
    )


def add_run_arguments(parser: argparse.ArgumentParser, default_precision: str) -> None:
    add_compute(parser, default_precision)
    parser.add_argument('--work-dir', help='where logs and results go (default: work_dirs/CONFIG_NAME)')
    parser.add_argument('--data-root', help="the prepared dataset, in place of the config's")
    add_overrides(parser)
    parser.add_argument('--launcher', choices=['none', 'pytorch', 'slurm', 'mpi'], default='none', help='job launcher')
    parser.add_argument('--local_rank', '--local-rank', type=int, default=0, help=argparse.SUPPRESS)
    add_trust(parser)


def overridden_config(args: argparse.Namespace) -> 'Config':
    register_all()
    from ..common.config_edits import set_crop_size
    from ..common.configs import apply_options, load_config

    config = load_config(args.config)
    # Before the overrides, of which one may be a process's share of this batch.
    if 'runner_type' in config and 'batch_size' in (config.get('train_dataloader') or {}):
        config.setdefault('recipe_batch_size', config.train_dataloader.batch_size)
    apply_options(config, args.cfg_options)
    if args.crop_size:
        set_crop_size(config, args.crop_size)
    return config


def run_config(args: argparse.Namespace) -> 'Config':
    config = overridden_config(args)
    from ..common.config_edits import set_data_root

    os.environ.setdefault('LOCAL_RANK', str(args.local_rank))
    config.launcher = args.launcher
    for name in ('device', 'precision'):
        if getattr(args, name):
            config.merge_from_dict({f'env_cfg.{name}': getattr(args, name)})
    config.work_dir = args.work_dir or config.get('work_dir') or str(Path('work_dirs', Path(config.filename).stem))
    if args.data_root:
        set_data_root(config, args.data_root)
    elif 'default_data_root' not in config and any(option.startswith('data_root=') for option in args.cfg_options):
        set_data_root(config, str(config.data_root))
    return config
