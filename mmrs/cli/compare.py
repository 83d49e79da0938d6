"""Compare scored runs: their scores over seeds, their costs, and whether a difference is significant."""

import argparse
from pathlib import Path

from .. import register_all
from ..common.files import check_overwrite
from .arguments import add_compute, add_overwrite, positive_int


def add_places(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose where the predictions are shown, which ``mmrs reproduce`` shares."""
    group = parser.add_argument_group('the places in the figure of the predictions (default: where they differ most)')
    group.add_argument(
        '--at',
        nargs=3,
        action='append',
        default=[],
        metavar=('SCENE', 'ROW', 'COLUMN'),
        help="a scored scene, and the window's centre in its pixels. Repeat it for more places",
    )
    group.add_argument(
        '--window',
        type=positive_int,
        action='append',
        default=[],
        help="the window's side in pixels, once for all places or once for each (default: 256, or an eighth of a "
        'scene of over 2048)',
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'runs',
        nargs='+',
        metavar='RUN',
        help='an output folder of `mmrs test` or `mmrs evaluate`. Write NAME=FOLDER to name its row; '
        'folders with the same name are averaged as seeds',
    )
    parser.add_argument(
        '--out', type=Path, required=True, help='the folder for comparison.html, its tables and its figures'
    )
    parser.add_argument(
        '--reference', metavar='NAME', help='the row that differences are measured from (default: the best)'
    )
    parser.add_argument('--protocol', help="the scoring protocol (default: that of the runs' headline scores)")
    parser.add_argument(
        '--data-root', type=Path, help='the prepared dataset, if it has moved; only the pictures need it'
    )
    parser.add_argument(
        '--config',
        action='append',
        default=[],
        help='a config that you trust, to build a run that has modules of your own. Repeat it for several',
    )
    parser.add_argument('--no-costs', action='store_true', help='do not measure parameters, FLOPs, time or memory')
    add_compute(parser, 'fp32', 'fp32')
    add_overwrite(parser)
    add_places(parser)


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..checkpoints.builder import trust_config
    from ..common.device.compute import choose_compute
    from ..common.locks import lock_file
    from ..experiments.compare.comparison import compare
    from ..experiments.compare.costs import measure_run
    from ..experiments.compare.figures import draw_figures
    from ..experiments.compare.outputs import figure_folder, output_files, write_outputs
    from ..experiments.compare.report import build_document
    from ..experiments.compare.runs import find_entries
    from ..experiments.compare.tables import as_text
    from ..experiments.places import PlaceChoice

    stem, places = args.out / 'comparison', PlaceChoice.from_flags(args.at, args.window)
    with lock_file(stem):
        for path in output_files(stem):
            check_overwrite(path, args.overwrite)
        for config in args.config:
            trust_config(config)
        compute = choose_compute(args.device, args.precision)
        comparison = compare(find_entries(args.runs), args.protocol, args.reference, args.data_root)
        figures = draw_figures(comparison, compute, places)
        if not args.no_costs:
            comparison.costs = {entry.name: measure_run(entry.runs[0], compute) for entry in comparison.entries}
            comparison.hardware = str(compute)
        document = build_document(comparison)
        write_outputs(stem, document, comparison.as_json(), figures, args.overwrite)
    print(as_text(document))
    print(f'Wrote {stem}.html, the tables as .json, .csv, .md and .tex, and the figures in {figure_folder(stem)}')
