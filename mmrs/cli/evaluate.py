"""Score maps from any tool against a raster, polygons, points or a prepared dataset."""

import argparse
import inspect
from pathlib import Path

from ..datasets.facts import BENCHMARKS
from .arguments import add_overwrite
from .prepare import add_label_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'prediction_dir', type=Path, metavar='MAP', help='a GeoTIFF or PNG of classes, or a folder of them'
    )
    parser.add_argument(
        'data_dir',
        type=Path,
        metavar='REFERENCE',
        help='a raster, a vector file, a CSV of points, a folder of those, or a prepared dataset',
    )
    parser.add_argument('--out', type=Path, required=True, help='the folder for metrics.json and report.html')
    parser.add_argument(
        '--stratified',
        action='store_true',
        help='the points are a stratified random sample, as from `mmrs sample`: estimate areas with 95%% intervals',
    )
    add_overwrite(parser)
    add_label_options(
        parser.add_argument_group('against a raster, shapes or points'), 'background, if the map has that class'
    )

    dataset = parser.add_argument_group('against a prepared dataset')
    dataset.add_argument('--split', help='the split to score against (default: val)')
    dataset.add_argument(
        '--first-class',
        type=int,
        choices=[0, 1],
        default=0,
        help="the first class's value in the predictions (default: 0)",
    )
    dataset.add_argument(
        '--codes',
        action=argparse.BooleanOptionalAction,
        help='the predictions hold the class codes of the original labels, such as CORINE 311, instead of class '
        'indices (default: detected from the pixel values)',
    )
    dataset.add_argument('--dataset', choices=list(BENCHMARKS), help="the benchmark, if it is in mmseg's patch layout")


def run(args: argparse.Namespace) -> None:
    from ..apis import evaluate
    from ..evaluation.report import METRICS_FILE, REPORT_FILE

    options = {name: value for name, value in vars(args).items() if name in inspect.signature(evaluate).parameters}
    evaluate(args.prediction_dir, args.data_dir, verbose=True, **options)
    print(f'Wrote {args.out / METRICS_FILE} and {REPORT_FILE}')
