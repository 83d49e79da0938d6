"""Draw random points within each class of a map, to be labelled for an estimate of areas."""

import argparse
from pathlib import Path

from ..common.shell import format_command
from .arguments import add_overwrite, positive_int


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        'map', type=Path, metavar='MAP', help='a georeferenced map, or a folder of maps that do not overlap'
    )
    parser.add_argument(
        '--points', type=positive_int, required=True, help='how many to draw in all; about 75 a class is a start'
    )
    parser.add_argument('--out', type=Path, required=True, help='the .gpkg, .geojson or .csv to write')
    parser.add_argument('--seed', type=int, default=0, help='the random seed (default: 0)')
    parser.add_argument('--classes', type=Path, help='a class file, for a map that does not name its own classes')
    add_overwrite(parser)


def run(args: argparse.Namespace) -> None:
    from ..apis import sample_points

    options = {name: getattr(args, name) for name in ('seed', 'classes', 'overwrite')}
    sample_points(args.map, args.points, args.out, verbose=True, **options)
    classes = ('--classes', args.classes) if args.classes else ()
    command = format_command(('mmrs', 'evaluate', args.map, args.out, '--stratified', *classes, '--out', 'accuracy'))
    print(f"Wrote {args.out}. In a GIS, fill in each point's field `class` with one of those names.")
    print(f'Judge from the imagery, and not from the map. Then run: {command}')
