"""Prepare a public dataset's download, or your own images and labels, for training."""

import argparse
import inspect
from pathlib import Path

from ..datasets.facts import BENCHMARKS, POTSDAM_BANDS
from .arguments import add_bands, add_imagery, add_overwrite, positive_int

_HEIGHT_MODELS = {'potsdam': ['dsm', 'ndsm'], 'vaihingen': ['dsm']}


def add_label_options(labels: argparse._ActionsContainer, uncovered: str) -> None:
    """Add the flags that say how labels are read. ``uncovered`` describes the default of that flag."""
    labels.add_argument(
        '--classes',
        type=Path,
        help='a file of class names, values and colours: CSV, JSON, data.yaml or labelmap.txt '
        '(default: inferred from the labels)',
    )
    labels.add_argument('--encoding', help='the encoding of a class or label file that is not Unicode, such as cp1252')
    labels.add_argument(
        '--ignore',
        nargs='+',
        action='extend',
        default=[],
        metavar='VALUE',
        help='label values, colours or names to treat as unlabelled',
    )
    labels.add_argument('--label-field', help="the attribute field that holds each shape's class")
    labels.add_argument(
        '--layer', nargs='+', action='extend', default=[], help='the layers to read, if a vector file has several'
    )
    labels.add_argument(
        '--line-width', type=float, metavar='METRES', help='the width of lines, and the diameter of points'
    )
    labels.add_argument(
        '--area',
        type=Path,
        metavar='FILE',
        help='polygons inside which the labels are complete; pixels outside them are ignored',
    )
    labels.add_argument(
        '--uncovered',
        choices=['background', 'ignore'],
        help=f'how to label pixels outside the shapes (default: {uncovered})',
    )
    labels.add_argument(
        '--objects',
        nargs='+',
        action='extend',
        default=[],
        metavar='CLASS',
        help='classes whose shapes are separate objects, such as buildings, to be kept apart and counted',
    )


def add_folder_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """Add the flags of ``mmrs prepare folder``, which ``mmrs fit`` takes too."""
    images = parser.add_argument_group('images')
    images.add_argument(
        '--images',
        type=Path,
        nargs='+',
        required=required,
        help='folders or files: GeoTIFF, PNG, JPEG or any other raster that GDAL opens',
    )
    add_bands(images, 'the bands to keep')
    add_imagery(images)

    labels = parser.add_argument_group('labels')
    labels.add_argument(
        '--labels',
        type=Path,
        nargs='+',
        required=required,
        help='folders or files: masks, vector files, CSV, COCO, Label Studio, LabelMe or YOLO',
    )
    add_label_options(labels, 'background' if required else 'background, and ignore with --from')
    parser.set_defaults(uncovered='background')

    split = parser.add_argument_group('split')
    split.add_argument(
        '--val-fraction',
        type=float,
        default=0.2,
        help='the fraction of the data for validation; if both fractions are 0, no scene is cut (default: 0.2)',
    )
    split.add_argument(
        '--test-fraction', type=float, default=0, help='the fraction of the data for testing (default: 0)'
    )
    split.add_argument('--seed', type=int, default=0, help='the random seed (default: 0)')


def _add_benchmark_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument('source', type=Path, nargs='+', help='the download: zips or folders, nested in any way')
    parser.set_defaults(bands='RGB', extra_bands=None)
    if name == 'potsdam':
        parser.add_argument(
            '--bands',
            type=str.upper,
            choices=list(POTSDAM_BANDS),
            default='RGB',
            help='the band combination to read (default: RGB)',
        )
    if name in _HEIGHT_MODELS:
        text = "add the download's height model as a band"
        parser.add_argument(
            '--extra-bands', type=str.lower, nargs='?', const='dsm', choices=_HEIGHT_MODELS[name], help=text
        )
    parser.add_argument('--out', type=Path, help=f'the folder to write (default: data/{name})')


def add_arguments(parser: argparse.ArgumentParser) -> None:
    datasets = parser.add_subparsers(dest='dataset', metavar='DATASET', required=True)
    for name in (*BENCHMARKS, 'folder'):
        command = datasets.add_parser(
            name, help=BENCHMARKS[name].title if name in BENCHMARKS else 'your own images and labels'
        )
        if name in BENCHMARKS:
            _add_benchmark_arguments(command, name)
        else:
            add_folder_arguments(command)
            command.add_argument('--out', type=Path, required=True, help='the folder to write')
        command.add_argument(
            '--workers', type=positive_int, help='how many scenes to convert at once (default: one per core)'
        )
        add_overwrite(command)


def _default_folder(args: argparse.Namespace) -> Path:
    words = [args.dataset]
    if args.bands != 'RGB':
        words.append(args.bands.lower())
    if args.extra_bands:
        words.append(args.extra_bands)
    return Path('data', '-'.join(words))


def run(args: argparse.Namespace) -> None:
    from ..apis import prepare_dataset
    from ..common.locks import lock_folder
    from ..prepare.benchmarks import plan_benchmark
    from ..prepare.pipeline import prepare_and_report
    from ..prepare.report.overview import check_overview_path

    if args.dataset == 'folder':
        prepare_dataset(**{name: getattr(args, name) for name in inspect.signature(prepare_dataset).parameters})
        return
    out = args.out or _default_folder(args)
    with lock_folder(out):
        check_overview_path(out, args.overwrite)
        plan = plan_benchmark(args.dataset, args.source, args.bands, args.extra_bands)
        prepare_and_report(plan, out, args.workers, args.overwrite)
