"""Map imagery of any size into georeferenced GeoTIFFs."""

import argparse
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path

from ..common.env import load_libraries
from .arguments import add_bands, add_compute, add_imagery, add_model, add_overwrite, add_tta, positive

_REPORTS = {
    'wrote': 'Wrote {}',
    'kept': 'Skipped {}, which is finished',
    'helped': 'Did a part of {}',
    'failed': 'error: {}',
}
_MEMORY_ADVICE = 'Try --batch-size 1, --precision bf16 or fp16, or a smaller --window.'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.set_defaults(memory_advice=_MEMORY_ADVICE)
    parser.add_argument(
        'inputs', nargs='+', metavar='INPUT', help='files, folders, VRT mosaics, or https:// and s3:// URLs of COGs'
    )
    parser.add_argument('--out', type=Path, required=True, help='a .tif for one scene, or a folder')
    parser.add_argument(
        '--codes', action='store_true', help="write your labels' own values, such as 311, not class numbers"
    )
    add_overwrite(parser)

    reading = parser.add_argument_group('input')
    add_bands(reading, "the bands to read, in the model's order")
    add_imagery(reading, path_type=str)
    reading.add_argument('--mosaic', action='store_true', help='the inputs are adjacent tiles: make one map of them')
    reading.add_argument('--area', type=Path, metavar='FILE', help='map only inside these polygons')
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
    add_compute(running, 'fp32; auto takes the fastest that keeps 99.5%% of labels', 'fp32', ('int8', 'auto'))
    running.add_argument(
        '--engine',
        choices=['auto', 'torch', 'onnxruntime', 'openvino'],
        default='auto',
        help='(default: auto, the fastest that is installed and agrees with torch)',
    )
    running.add_argument('--compile', action='store_true', help='use torch.compile, which takes minutes to start')

    products = parser.add_argument_group('also write')
    products.add_argument('--probabilities', action='store_true', help='NAME.probabilities.tif, a band a class')
    products.add_argument('--preview', action='store_true', help='NAME.preview.png, with a legend')
    products.add_argument(
        '--polygons', nargs='?', const='gpkg', choices=['gpkg', 'geojson'], help='NAME.gpkg or NAME.geojson'
    )
    products.add_argument('--areas', action='store_true', help='NAME.areas.csv, square metres by class')

    tidying = parser.add_argument_group('tidying')
    tidying.add_argument(
        '--min-area',
        type=float,
        default=0,
        metavar='SQUARE_METRES',
        help='merge smaller specks and holes into their surroundings, in the map and the polygons',
    )
    tidying.add_argument(
        '--simplify', type=float, default=0, metavar='METRES', help='simplify the polygons, leaving no gap or overlap'
    )


def _stop(number: int, frame: object) -> None:
    raise SystemExit(128 + number)  # unwinds, so that the scratch files are removed


def run(args: argparse.Namespace) -> int:
    load_libraries()  # mmseg itself is imported only if the network has to be built
    from ..common.concurrency import signal_handler
    from ..common.dist import get_dist_info
    from ..geo.remote import as_inputs
    from ..inference.job import MapJob
    from ..inference.many_scenes import own_shares, plan_outputs, predict_many, wait_for_other_ranks, within_area
    from ..inference.model import load_model
    from ..inference.options import PredictOptions

    place = get_dist_info()
    args.progress = place.rank == 0
    args.extra_bands = as_inputs(args.extra_bands)
    options = PredictOptions(**{option.name: getattr(args, option.name) for option in fields(PredictOptions)})
    outputs = plan_outputs(as_inputs(args.inputs), args.out, options)
    loading = {name: getattr(args, name) for name in ('precision', 'config', 'compile', 'trust_checkpoint', 'engine')}
    model = load_model(args.checkpoint, args.device, **loading)
    job = MapJob(model, options, [], partial(print, flush=True))
    outputs = within_area(job, outputs)
    job.sources = [source for source, _ in outputs]
    shares = own_shares(job)
    share = f', as rank {place.rank} of {place.world_size}, with {len(shares)} of the {len(outputs)} scenes'
    print(f'Predicting on {model.engine.description}{share if place.world_size > 1 else ""}', flush=True)
    failures = 0
    with signal_handler(_stop):
        for outcome, text in predict_many(job, outputs, shares):
            failures += outcome == 'failed'
            print(_REPORTS[outcome].format(text), file=sys.stderr if outcome == 'failed' else sys.stdout, flush=True)
    if failures and len(shares) > 1:
        print(f'error: {failures} of {len(shares)} scenes failed. A rerun skips the finished ones.', file=sys.stderr)
    wait_for_other_ranks()
    return int(failures > 0)
