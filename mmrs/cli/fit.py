"""Train the best model that the data and the time allow, with nothing to choose."""

import argparse
import shlex
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from .. import register_all
from .arguments import add_compute, add_encoder, add_overwrite
from .prepare import add_folder_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('data', nargs='?', type=Path, help='a prepared dataset; or else give --images and --labels')
    parser.add_argument('--out', type=Path, required=True, help='the folder for model.pth, the plan and the report')
    parser.add_argument('--minutes', type=float, default=10, help='for all of it, scoring included (default: 10)')
    parser.add_argument('--network', help='the neck and head of a network that `mmrs config` knows')
    add_encoder(parser, 'tf_efficientnet_lite0')
    add_compute(parser, 'the fastest that the device has')
    add_overwrite(parser)
    add_folder_arguments(parser, required=False)
    parser.set_defaults(memory_advice='Lower batch_size in the config.py in --out, and run the command again.')


def _given_sources(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of ``prepare folder`` that are not at their defaults."""
    from ..prepare.options import FolderOptions

    given = {}
    for item in fields(FolderOptions):
        value = getattr(args, item.name)
        if item.name not in ('out', 'seed') and value not in (None, [], item.default):
            given[item.name] = value
    return given


def run(args: argparse.Namespace) -> None:
    started = time.monotonic()
    register_all()
    from ..apis.autofit import fit
    from ..common.concurrency import Interrupted

    names = ('minutes', 'network', 'encoder', 'weights', 'device', 'precision', 'seed', 'overwrite')
    settings = {name: getattr(args, name) for name in names}
    try:
        model = fit(args.data, args.out, started=started, **settings, **_given_sources(args))
    except Interrupted:
        print('The same `mmrs fit` command, without --overwrite, continues from here.', flush=True)
        raise
    print(f'The scores are in {args.out / "report.html"}')
    print(f'Map imagery with: mmrs predict {shlex.quote(str(model))} IMAGERY --out map.tif')
