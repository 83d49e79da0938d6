"""Predict maps from imagery of any size, as georeferenced GeoTIFFs."""

import argparse
import sys
from pathlib import Path
from typing import TextIO

from ..common.env import import_base_libraries
from ..common.errors import InputError, plural, printable
from .arguments import add_bands, add_compute, add_imagery, add_model, add_overwrite, add_tta, positive_int

_MEMORY_ADVICE = 'Try --batch-size 1, --precision bf16 or fp16, or a smaller --window.'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.set_defaults(memory_advice=_MEMORY_ADVICE)
    parser.add_argument(
        'inputs', nargs='+', metavar='INPUT', help='files, folders, VRT mosaics, or https:// and s3:// URLs of COGs'
    )
    parser.add_argument('--out', type=Path, required=True, help='a .tif for one scene, or a folder')
    parser.add_argument(
        '--codes',
        action='store_true',
        help='write the class codes of the training labels, such as CORINE 311, instead of class indices 0, 1, 2, ...',
    )
    add_overwrite(parser)

    reading = parser.add_argument_group('input')
    add_bands(reading, 'the bands to read, if not those that the model finds by name or remembers')
    add_imagery(reading, path_type=str)
    reading.add_argument('--mosaic', action='store_true', help='the inputs are adjacent tiles: make one map of them')
    reading.add_argument('--area', type=Path, metavar='FILE', help='predict only inside these polygons')
    reading.add_argument(
        '--input-range',
        type=float,
        nargs=2,
        metavar=('LOW', 'HIGH'),
        help="clip the input to LOW..HIGH, and rescale that linearly to the training data's value range",
    )
    reading.add_argument(
        '--resample',
        type=float,
        nargs='?',
        const=True,
        default=False,
        metavar='METRES',
        help="predict at the training data's resolution; for an input without a CRS, give its metres per pixel",
    )

    network = parser.add_argument_group('network')
    network.add_argument(
        '--window', type=positive_int, help="the sliding window's side in pixels (default: the model's)"
    )
    network.add_argument('--overlap', type=int, help="pixels shared by neighbouring windows (default: the model's)")
    network.add_argument(
        '--batch-size', '--batch', type=positive_int, help='windows per forward pass (default: depends on the device)'
    )
    add_tta(network)
    add_compute(
        network, 'fp32; auto takes the lowest that matches fp32 on 99.5%% of sampled pixels', 'fp32', ('int8', 'auto')
    )
    network.add_argument(
        '--engine',
        choices=['auto', 'torch', 'onnxruntime', 'openvino'],
        default='auto',
        help='the inference backend (default: auto, which prefers OpenVINO, then ONNX Runtime, for large imagery on a '
        'CPU, and otherwise runs a .pth on torch)',
    )
    network.add_argument('--compile', action='store_true', help='use torch.compile, which takes minutes to start')

    outputs = parser.add_argument_group('also write')
    outputs.add_argument('--probabilities', action='store_true', help='NAME.probabilities.tif, one band per class')
    outputs.add_argument(
        '--confidence',
        action='store_true',
        help="NAME.confidence.tif, the probability of each pixel's class in percent, and NAME.review.gpkg, the least "
        'certain places',
    )
    outputs.add_argument('--preview', action='store_true', help='NAME.preview.png, with a legend')
    outputs.add_argument(
        '--polygons', nargs='?', const='gpkg', choices=['gpkg', 'geojson'], help='NAME.gpkg or NAME.geojson'
    )
    outputs.add_argument(
        '--areas', action='store_true', help='NAME.areas.csv, the square metres and objects of each class'
    )

    post = parser.add_argument_group('post-processing')
    post.add_argument(
        '--min-area',
        type=float,
        default=0,
        metavar='SQUARE_METRES',
        help='sieve the map and the polygons: a smaller region joins its largest neighbour',
    )
    post.add_argument(
        '--simplify',
        type=float,
        default=0,
        metavar='METRES',
        help='simplify the polygons with this tolerance, leaving no gaps or overlaps; 1 to 3 times the pixel size '
        'removes the stair steps',
    )
    post.add_argument(
        '--regularize',
        action='store_true',
        help="square the polygons of objects to their main directions, keeping neighbours' shared walls",
    )
    post.add_argument(
        '--only',
        nargs='+',
        action='extend',
        default=[],
        metavar='CLASS',
        help='write the polygons of these classes only',
    )


def _log(message: str, file: TextIO | None = None) -> None:
    print(printable(message), file=file, flush=True)


def run(args: argparse.Namespace) -> int:
    import_base_libraries()  # mmseg itself is imported only if the network has to be built
    from ..common.concurrency import unwind_on_signals
    from ..common.dist import get_dist_info
    from ..geo.remote import as_input_paths
    from ..inference.inputs import find_jobs, list_inputs
    from ..inference.model import load_model
    from ..inference.options import PredictOptions
    from ..inference.predictor import ScenePredictor
    from ..inference.sharding import final_barrier

    dist, log = get_dist_info(), _log
    options = PredictOptions.from_arguments({**vars(args), 'progress': dist.rank == 0})
    inputs = as_input_paths(args.inputs)
    files = list_inputs(inputs, args.out, [Path(args.checkpoint), options.area_file, args.config and Path(args.config)])
    kwargs = {name: getattr(args, name) for name in ('precision', 'config', 'compile', 'trust_checkpoint', 'engine')}
    model = load_model(args.checkpoint, args.device, **kwargs)
    predictor = ScenePredictor(model, options, find_jobs(files, inputs, args.out, options, model.card), log)
    shards = predictor.shards()
    as_rank = (
        f', as rank {dist.rank} of {dist.world_size}, with {len(shards)} of {plural(len(predictor.jobs), "scene")}'
    )
    log(f'Predicting on {predictor.model.backend.description}{as_rank if dist.world_size > 1 else ""}')

    failures = 0
    with unwind_on_signals():
        for shard in shards:
            out = predictor.jobs[shard.scene].out
            try:
                is_new = predictor.predict(shard)
            except (InputError, OSError) as error:
                failures += 1
                log(f'error: {error}', file=sys.stderr)
                continue
            if not is_new:
                log(f'Skipped {out}: it is already complete')
            else:
                log(f'Wrote {out}' if shard.is_main else f'Predicted a shard of {out}')
    if failures and len(shards) > 1:
        log(f'error: {failures} of {len(shards)} scenes failed. A rerun skips the finished ones.', file=sys.stderr)
    final_barrier()
    return int(failures > 0)
