"""The list of commands, and the parser that holds them all."""

import argparse

from ..version import __version__
from . import cam, compare, config, demo, evaluate, export, fit, info, predict, prepare, reproduce, test, train

_COMMANDS = (fit, prepare, config, train, test, predict, evaluate, compare, reproduce, cam, export, info, demo)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog='mmrs', description='Segment aerial and satellite imagery.')
    parser.add_argument('--version', action='version', version=f'mmrs {__version__}')
    commands = parser.add_subparsers(metavar='COMMAND', required=True)
    for module in _COMMANDS:
        command = commands.add_parser(
            module.__name__.rpartition('.')[2], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
