"""Map imagery of any size into georeferenced GeoTIFFs."""

import argparse
import sys
from dataclasses import fields
from pathlib import Path

from .. import register_all
from .arguments import add_bands, add_compute, add_imagery, add_model, add_overwrite, add_tta, positive

_REPORTS = {'wrote': 'Wrote {}', 'kept': 'Skipped {}, which is finished', 'failed': 'error: {}'}
_MEMORY_ADVICE = 'Try --batch-size 1, --precision bf16 or fp16, or a smaller --window.'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.set_defaults(memory_advice=_MEMORY_ADVICE)
    parser.add_argument('inputs', type=Path, nargs='+', metavar='INPUT', help='files, folders or VRT mosaics')
    parser.add_argument('--out', type=Path, required=True, help='a .tif for one scene, or a folder')
    parser.add_argument(
        '--codes', action='store_true', help="write your labels' own values, such as 311, not class numbers"
    )
    add_overwrite(parser)

    reading = parser.add_argument_group('input')
    add_bands(reading, "the bands to read, in the model's order")
    add_imagery(reading)
    reading.add_argument(
        '--input-range',
        type=float,
        nargs=2,
        metavar=('LOW', 'HIGH'),
        help="the values to map onto the training data's range",
    )
    reading.add_argument(
        '--resample',
        type=float,
        nargs='?',
        const=True,
        default=False,
        metavar='METRES',
        help="predict at the training data's resolution; give the input's if it has no CRS",
    )

    running = parser.add_argument_group('network')
    running.add_argument('--window', type=positive, help="its side in pixels (default: the model's)")
    running.add_argument('--overlap', type=int, help="pixels shared by neighbouring windows (default: the model's)")
    running.add_argument('--batch-size', '--batch', type=positive, help='windows at once')
    add_tta(running)
    add_compute(running, 'fp32', default_precision='fp32')
    running.add_argument('--compile', action='store_true', help='use torch.compile, which takes minutes to start')

    products = parser.add_argument_group('also write')
    products.add_argument('--probabilities', action='store_true', help='NAME.probabilities.tif, a band a class')
    products.add_argument('--preview', action='store_true', help='NAME.preview.png, with a legend')
    products.add_argument(
        '--polygons', nargs='?', const='gpkg', choices=['gpkg', 'geojson'], help='NAME.gpkg or NAME.geojson'
    )
    products.add_argument('--areas', action='store_true', help='NAME.areas.csv, square metres by class')


def _stop(number: int, frame: object) -> None:
    raise SystemExit(128 + number)  # unwinds, so that the scratch files are removed


def run(args: argparse.Namespace) -> int:
    register_all()
    from ..apis import load_model
    from ..common.ranks import own_place
    from ..engine.interrupts import handling_signals
    from ..inference.many_scenes import own_share, plan_outputs, predict_many, wait_for_other_ranks
    from ..inference.options import MapOptions

    place = own_place()
    args.progress = place.rank == 0
    options = MapOptions(**{option.name: getattr(args, option.name) for option in fields(MapOptions)})
    everything = plan_outputs(args.inputs, args.out, options)
    outputs = own_share(everything)
    loading = {name: getattr(args, name) for name in ('precision', 'config', 'compile', 'trust_checkpoint')}
    model = load_model(args.checkpoint, args.device, **loading)
    share = f', as rank {place.rank} of {place.ranks}, with {len(outputs)} of the {len(everything)} scenes'
    print(f'Predicting on {model.engine.description}{share if place.ranks > 1 else ""}', flush=True)
    failures = 0
    with handling_signals(_stop):
        for outcome, text in predict_many(model, outputs, options):
            failures += outcome == 'failed'
            print(_REPORTS[outcome].format(text), file=sys.stderr if outcome == 'failed' else sys.stdout, flush=True)
    if failures and len(outputs) > 1:
        print(f'error: {failures} of {len(outputs)} scenes failed. A rerun skips the finished ones.', file=sys.stderr)
    wait_for_other_ranks()
    return int(failures > 0)
