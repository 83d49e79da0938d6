"""Prepare a public dataset's download, or your own images and labels, for training."""

import argparse
from dataclasses import fields
from pathlib import Path

from ..datasets.facts import FACTS, POTSDAM_BANDS
from .arguments import add_bands, add_overwrite, positive


def _add_folder_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--images', type=Path, nargs='+', required=True, help='folders or files: GeoTIFF, PNG or JPEG')
    parser.add_argument(
        '--labels', type=Path, nargs='+', required=True, help='masks, or a GeoJSON, GeoPackage or Shapefile'
    )
    parser.add_argument(
        '--classes', type=Path, help='a CSV or JSON file of names, values and colours (default: found from the labels)'
    )
    parser.add_argument('--encoding', help="the class file's code page, where it is not Unicode")
    parser.add_argument(
        '--ignore', nargs='+', default=[], metavar='VALUE', help='label values or colours that are not a class'
    )
    add_bands(parser, 'the bands to keep')
    parser.add_argument('--label-field', help="the polygons' field that holds the class")
    parser.add_argument('--layer', help='the layer of a vector file that has several')
    parser.add_argument(
        '--uncovered',
        choices=['background', 'ignore'],
        default='background',
        help='what ground outside the polygons is',
    )
    parser.add_argument('--val-fraction', type=float, default=0.2, help='the share of scenes for val (default: 0.2)')
    parser.add_argument('--test-fraction', type=float, default=0, help='the share of scenes for test (default: 0)')
    parser.add_argument('--seed', type=int, default=0, help='for the split')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    datasets = parser.add_subparsers(dest='dataset', metavar='DATASET', required=True)
    for name in (*FACTS, 'folder'):
        command = datasets.add_parser(name, help=FACTS[name].title if name in FACTS else 'your own images and labels')
        if name == 'folder':
            _add_folder_arguments(command)
        else:
            command.add_argument(
                'source', type=Path, nargs='+', help='the download: zips or folders, nested in any way'
            )
        if name == 'potsdam':
            command.add_argument('--bands', type=str.upper, choices=list(POTSDAM_BANDS), default='RGB')
        command.add_argument(
            '--out',
            type=Path,
            required=name == 'folder',
            help='the folder to write' + f' (default: data/{name})' * (name in FACTS),
        )
        command.add_argument('--workers', type=positive, help='scenes at once (default: one a core)')
        add_overwrite(command)


def run(args: argparse.Namespace) -> None:
    from rich.console import Console

    from ..prepare.benchmarks import plan_benchmark
    from ..prepare.folder import plan_folder
    from ..prepare.options import FolderOptions
    from ..prepare.run import prepare
    from ..prepare.summary import summary_notes, summary_table

    if args.dataset == 'folder':
        plan = plan_folder(FolderOptions(**{item.name: getattr(args, item.name) for item in fields(FolderOptions)}))
        out = args.out
    else:
        bands = getattr(args, 'bands', 'RGB')
        plan = plan_benchmark(args.dataset, args.source, bands)
        out = args.out or Path('data', args.dataset + f'-{bands.lower()}' * (bands != 'RGB'))
    print(f'Found {len(plan.scenes)} scenes.', flush=True)
    manifest, kept = prepare(plan, out, args.workers, args.overwrite)
    Console().print(summary_table(manifest))
    for note in (*plan.notes, *summary_notes(manifest)):
        print(note)
    print(f'Prepared {out}' + f' ({kept} scenes were there from an earlier run)' * (kept > 0))
