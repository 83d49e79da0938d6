"""Score predictions from any tool against a prepared dataset."""

import argparse
from pathlib import Path

from ..datasets.facts import BENCHMARKS
from .arguments import add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'prediction_dir',
        type=Path,
        help="a folder of PNGs or GeoTIFFs named after the scenes, holding class indices, or the dataset's codes or "
        'colours',
    )
    parser.add_argument('data_dir', type=Path, help='the prepared dataset')
    parser.add_argument('--out', type=Path, required=True, help='the folder for metrics.json and report.html')
    parser.add_argument('--split', default='val', help='the split to score against (default: val)')
    parser.add_argument(
        '--first-class',
        type=int,
        choices=[0, 1],
        default=0,
        help="the first class's value in the predictions (default: 0)",
    )
    parser.add_argument(
        '--codes',
        action=argparse.BooleanOptionalAction,
        help='the predictions hold the class codes of the original labels, such as CORINE 311, instead of class '
        'indices (default: detected from the pixel values)',
    )
    parser.add_argument(
        '--dataset', choices=list(BENCHMARKS), help="the benchmark, if data_dir is in mmseg's patch layout"
    )
    add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    from ..common.locks import lock_file
    from ..datasets.catalog import Selection, load_catalog
    from ..evaluation.offline import evaluate_folder
    from ..evaluation.report import METRICS_FILE, REPORT_FILE, format_scores

    catalog = load_catalog(args.data_dir, Selection(args.split), BENCHMARKS.get(args.dataset))
    with lock_file(args.out / METRICS_FILE):
        metrics = evaluate_folder(args.prediction_dir, catalog, args.out, args.first_class, args.overwrite, args.codes)
    print(format_scores(metrics, catalog))
    print(f'Wrote {args.out / METRICS_FILE} and {REPORT_FILE}')
