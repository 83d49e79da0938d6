"""Formatting the commands that messages advise, so that they can be pasted into this system's shell."""

import re
import shlex
import sys
from collections.abc import Iterable


def quote_argument(argument: object) -> str:
    """Quote one argument, if it needs it. Windows gets double quotes, since cmd passes single ones on."""
    text = str(argument)
    if sys.platform != 'win32':
        return shlex.quote(text)
    if re.fullmatch(r'[\w+=:./\\-]+', text):
        return text
    escaped = re.sub(r'(\\+)(?="|\Z)', r'\1\1', text)  # a backslash is special only before a quote
    return '"' + escaped.replace('"', r'\"') + '"'


def format_command(arguments: Iterable[object]) -> str:
    return ' '.join(map(quote_argument, arguments))


def advise_variable(name: str, value: object) -> str:
    """Return a clause that says how to run a command with an environment variable."""
    if sys.platform == 'win32':
        return f'first run: set "{name}={value}" (in PowerShell: $env:{name}="{value}")'
    return f'put this before the command: {name}={quote_argument(value)}'
