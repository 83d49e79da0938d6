"""Choosing a remedy that works for the command that prints it, since commands share code but not flags."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

FLAG = re.compile(r'(?<![\w-])--[a-z][a-z_-]*[a-z]')
_VARIABLE = 'MMRS_COMMAND_FLAGS'  # in the environment, so that loader workers and a command's own subcommands see it


@contextmanager
def command_flags(flags: Iterable[str]) -> Iterator[None]:
    """Note the flags of the command that the user typed, unless another command has started this one."""
    if _VARIABLE in os.environ:
        yield
        return
    os.environ[_VARIABLE] = ' '.join(flags)
    try:
        yield
    finally:
        os.environ.pop(_VARIABLE, None)


def advise(*remedies: str) -> str:
    """Return the first remedy whose flags the running command takes, or '' if none. Outside a command, the first."""
    if (flags := os.environ.get(_VARIABLE)) is None:
        return remedies[0]
    return next((remedy for remedy in remedies if set(FLAG.findall(remedy)) <= set(flags.split())), '')
