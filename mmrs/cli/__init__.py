"""The ``mmrs`` command. A command's module imports its heavy dependencies only when it runs."""

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from ..common.advice import advise, command_flags
from ..common.env import StackError
from ..common.errors import InputError, first_line, is_out_of_memory, logger, printable
from ..common.files import find_no_space_error
from ..version import __version__
from .interrupts import prompt_interrupts

__all__ = ['main']


class _Parser(argparse.ArgumentParser):
    """A parser that gives the parsed arguments the ``flags`` of their command, or of its subcommand."""

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        self.set_defaults(flags=[flag for action in self._actions for flag in action.option_strings])
        return super().parse_known_args(*args, **kwargs)


def build_parser() -> argparse.ArgumentParser:
    # Imported here, so that Ctrl-C is handled by then.
    from . import (
        cam,
        compare,
        config,
        demo,
        evaluate,
        export,
        fit,
        info,
        predict,
        prepare,
        reproduce,
        sample,
        test,
        train,
    )

    parser = _Parser(prog='mmrs', description='Segment aerial and satellite imagery.')
    parser.add_argument('--version', action='version', version=f'mmrs {__version__}')
    commands = parser.add_subparsers(metavar='COMMAND', required=True)
    first = fit, prepare, config, train, test, predict, evaluate, sample
    for module in (*first, compare, reproduce, cam, export, info, demo):
        command = commands.add_parser(
            module.__name__.rpartition('.')[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _silence_dependencies() -> None:
    warnings.simplefilter('ignore', append=True)  # appended, so that the caller's own filters take priority
    os.environ.setdefault('PYTHONWARNINGS', 'ignore')  # for spawned loader workers
    os.environ.setdefault('TORCH_CPP_LOG_LEVEL', 'ERROR')
    logging.raiseExceptions = False  # a log on a full disk would print a traceback for each line
    for name in ('matplotlib', 'rasterio', 'torch'):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _set_torch_defaults() -> None:
    """Set the environment variables that torch reads on import, unless the user has set them."""
    # Transparent huge pages avoid most page faults from allocating large, short-lived CPU tensors.
    os.environ.setdefault('THP_MEM_ALLOC_ENABLE', '1')
    # On Apple's GPUs, fall back to the CPU for ops that torch does not implement.
    os.environ.setdefault('PYTORCH_ENABLE_MPS_FALLBACK', '1')


def _unwrap_message(error: Exception) -> str:
    """Return the error's original message, without the prefix that registries and dataloader workers add."""
    return printable(error).rpartition(f'{InputError.__name__}: ')[2].strip()


def _describe_out_of_memory(error: BaseException) -> str:
    """Shorten torch's out-of-memory message to its first two sentences, which name the device and the amount."""
    summary = '. '.join(first_line(error).split('. ')[:2])
    return f'Out of memory ({summary}).'


def _start(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments, and set up the output and the environment."""
    args = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class name must not crash a terminal that cannot show it
        sys.stdout.reconfigure(errors='backslashreplace')
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter('warning: %(message)s'))
    logger.handlers, logger.propagate = [handler], False
    _set_torch_defaults()
    return args


def _run(args: argparse.Namespace) -> int:
    """Run a command, and report its errors without a traceback."""
    _silence_dependencies()
    try:
        return args.run(args) or 0
    except (InputError, StackError, OSError) as error:
        no_space = find_no_space_error(error) if isinstance(error, OSError) else None
        resume = advise(' Add --resume to continue from the last checkpoint.') if no_space else ''
        print(f'error: {_unwrap_message(no_space or error)}{resume}', file=sys.stderr)
        return 1
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        remedy = advise(getattr(args, 'memory_advice', ''), 'Try --amp or --accumulate N.')
        print(f'error: {_describe_out_of_memory(error)} {remedy}'.strip(), file=sys.stderr)
        return 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run an ``mmrs`` command.

    Set ``MMRS_DEBUG=1`` to see tracebacks and the warnings of dependencies.

    Args:
        argv: The command and its arguments, without the program's name. The default is ``sys.argv[1:]``, and then
            mmrs takes the process for its own: Ctrl-C ends it within a few seconds, whatever it is doing.

    Returns:
        The exit status: 0 on success, 1 after an error, and 130 after Ctrl-C.
    """
    if os.environ.get('MMRS_DEBUG'):
        args = _start(argv)
        return args.run(args) or 0
    try:
        with prompt_interrupts() if argv is None else nullcontext():
            args = _start(argv)
            with command_flags(args.flags):
                return _run(args)
    except KeyboardInterrupt as stop:
        print('Interrupted.', file=sys.stderr)
        if isinstance(stop, SystemExit):  # of a command that has saved its work
            raise
        return 130
