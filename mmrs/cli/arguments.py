"""Argument types and flags that several commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'{text!r} is not a whole number of at least 1')
    return int(text)


def _band_numbers(text: str) -> list[int]:
    return [positive(part.strip()) for part in text.split(',') if part.strip()]


class _Flatten(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: Any, option: str | None = None
    ) -> None:
        setattr(namespace, self.dest, [number for numbers in values for number in numbers])


def add_bands(parser: argparse._ActionsContainer, purpose: str) -> None:
    text = f'{purpose}, counted from 1, such as 3,2,1'
    parser.add_argument('--bands', type=_band_numbers, nargs='+', action=_Flatten, metavar='N', help=text)


def _nodata(text: str) -> float | str:
    try:
        return 'none' if text.lower() == 'none' else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is neither a number nor none') from None


def add_imagery(parser: argparse._ActionsContainer, path_type: type = Path) -> None:
    """How files become scenes, which is the same for preparing and predicting."""
    parser.add_argument(
        '--stack',
        action=argparse.BooleanOptionalAction,
        help="each file is a band, whatever its name (default: only by Sentinel-2's and Landsat's names)",
    )
    parser.add_argument(
        '--extra-bands',
        type=path_type,
        nargs='+',
        action='extend',
        default=[],
        metavar='PATH',
        help='files or folders of further bands on any grid, such as a height model',
    )
    parser.add_argument(
        '--nodata',
        type=_nodata,
        metavar='VALUE',
        help='the value of missing pixels, or none (default: -9999 and its like, and wide white or black margins)',
    )
    parser.add_argument(
        '--no-exif', dest='exif', action='store_false', help='do not turn photos upright by their EXIF tag'
    )


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--overwrite', action='store_true', help='replace outputs that exist already')


def add_tta(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        '--tta', action='store_const', const='flips', default=False, help='average over scales and flips'
    )
    parser.add_argument(
        '--tta-all', action='store_const', const='all', dest='tta', help='the same, with all eight symmetries'
    )


def add_trust(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--trust-checkpoint',
        action='store_true',
        help='load a file that holds more than tensors and data; it can run code',
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('checkpoint', help='a .pth from training or from `mmrs export`; predict takes an .onnx too')
    parser.add_argument('--config', help='build the model from this config, for a checkpoint that cannot describe it')
    add_trust(parser)


def add_compute(
    parser: argparse._ActionsContainer,
    default_text: str,
    default_precision: str | None = None,
    more: Sequence[str] = (),
) -> None:
    parser.add_argument('--device', help='cpu, cuda, cuda:1, mps, ... (default: a GPU where there is one that works)')
    parser.add_argument(
        '--precision',
        choices=['fp32', 'tf32', 'bf16', 'fp16', *more],
        default=default_precision,
        help=f'(default: {default_text})',
    )


def add_encoder(parser: argparse._ActionsContainer, default_text: str) -> None:
    parser.add_argument(
        '--encoder', metavar='TIMM_NAME', help=f"one of timm's pretrained networks (default: {default_text})"
    )
    parser.add_argument('--weights', type=Path, metavar='FILE', help="the encoder's weights, in place of a download")
