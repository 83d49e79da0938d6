"""Compare scored runs: their scores over seeds, their costs, and whether a difference is significant."""

import argparse
from pathlib import Path

from .. import register_all
from ..common.files import check_overwrite
from .arguments import add_compute, add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'runs',
        nargs='+',
        metavar='RUN',
        help='an output folder of `mmrs test` or `mmrs evaluate`. Write NAME=FOLDER to name its row; '
        'folders with the same name are averaged as seeds',
    )
    parser.add_argument('--out', type=Path, required=True, help='the folder for comparison.html and its tables')
    parser.add_argument(
        '--reference', metavar='NAME', help='the row that differences are measured from (default: the best)'
    )
    parser.add_argument('--protocol', help="the scoring protocol (default: that of the runs' headline scores)")
    parser.add_argument(
        '--data-root', type=Path, help='the prepared dataset, if it has moved; only the pictures need it'
    )
    parser.add_argument('--no-costs', action='store_true', help='do not measure parameters, FLOPs, time or memory')
    add_compute(parser, 'fp32', 'fp32')
    add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..common.device.compute import choose_compute
    from ..experiments.compare.comparison import compare
    from ..experiments.compare.costs import measure_run
    from ..experiments.compare.report import build_document, output_files, render_pictures, write_outputs
    from ..experiments.compare.runs import find_entries
    from ..experiments.compare.tables import as_text

    stem = args.out / 'comparison'
    for path in output_files(stem):
        check_overwrite(path, args.overwrite)
    compute = choose_compute(args.device, args.precision)
    comparison = compare(find_entries(args.runs), args.protocol, args.reference, args.data_root)
    pictures = render_pictures(comparison, compute)
    if not args.no_costs:
        comparison.costs = {entry.name: measure_run(entry.runs[0], compute) for entry in comparison.entries}
        comparison.hardware = str(compute)
    document = build_document(comparison)
    write_outputs(stem, document, comparison.as_json(), pictures)
    print(as_text(document))
    print(f'Wrote {stem}.html, and the tables as .json, .csv, .md and .tex')
