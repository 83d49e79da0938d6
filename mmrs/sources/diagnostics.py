"""Collecting the notes, warnings and errors about input files, with one message for many files."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger, printable

Item = TypeVar('Item')
Result = TypeVar('Result')
_ESCAPE = '\0'
_SINGULAR_OR_PLURAL = re.compile(r'\[([\w ]*)\|([\w ]*)\]')


def format_message(text: str, files: Collection[object], limit: int = 4) -> str:
    """Replace ``{files}`` with a list of the files, and make each ``[singular|plural]`` agree with their number.

    So '{files} [has|have] no CRS' gives 'a.tif has no CRS' or 'a.tif, b.tif have no CRS'. The items may also be
    scene ids, classes or values.
    """
    text = _SINGULAR_OR_PLURAL.sub(r'\1' if len(files) == 1 else r'\2', text)
    return printable(text.replace('{files}', format_list(files, limit)).replace(_ESCAPE, ''))


def escape_message(text: object) -> str:
    """Return a user's text, such as a band's name, so that :func:`format_message` leaves it as it is."""
    return re.sub(r'[{|]', rf'\g<0>{_ESCAPE}', str(text))


class Messages:
    """An ordered set of messages, each with the files that it is about."""

    def __init__(self) -> None:
        self._files: dict[str, dict[str, None]] = {}

    def add(self, text: str, *files: object) -> None:
        """Add a message, or add files to an earlier one with the same text. See :func:`format_message`."""
        self._files.setdefault(text, {}).update(dict.fromkeys(map(str, files)))

    def say_once(self, text: str, said: set[str]) -> None:
        """Drop a message if it is in ``said``, and otherwise add it there."""
        if text in said:
            self._files.pop(text, None)
        elif text in self._files:
            said.add(text)

    def texts(self) -> list[str]:
        return [
            format_message(text, files) if files else printable(text.replace(_ESCAPE, ''))
            for text, files in self._files.items()
        ]


@dataclass
class Diagnostics:
    """The notes, warnings and problems that one command has found."""

    notes: Messages = field(default_factory=Messages)  # what was inferred, with the flag that overrides it
    warnings: Messages = field(default_factory=Messages)  # what is probably not as the user meant
    problems: Messages = field(default_factory=Messages)  # what stops the preparation

    def include(self, other: 'Diagnostics') -> None:
        """Add the notes and warnings of ``other``, but not its problems."""
        for messages, others in ((self.notes, other.notes), (self.warnings, other.warnings)):
            for text in others.texts():
                messages.add(text)

    def log(self) -> None:
        """Send the notes and warnings to the logger."""
        for text in (*self.notes.texts(), *self.warnings.texts()):
            logger.warning(text)

    def check_each(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        get_files: Callable[[Item], Iterable[object]] = lambda item: [item],
        workers: int | None = None,
    ) -> list[tuple[Item, Result]]:
        """Run ``work`` on the items in threads, and return those that succeeded, each with its result.

        Each :class:`InputError` becomes a problem. Those that differ only in numbers and in the item's file names,
        which ``get_files`` returns, are reported once. ``description`` labels the progress bar.
        """

        def attempt(item: Item) -> Result | InputError:
            try:
                return work(item)
            except InputError as error:
                return InputError(str(error))  # without the traceback, which would keep its arrays alive

        succeeded = []
        errors: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for item, outcome in zip(items, map_in_threads(attempt, items, description, workers)[0], strict=True):
            if isinstance(outcome, InputError):
                names, message = [printable(file) for file in get_files(item)], str(outcome)
                culprit = next((name for name in names if message.startswith(name)), names[0])
                errors[_error_template(message, names)].append((culprit, message))
            else:
                succeeded.append((item, outcome))
        for (first, message), *rest in errors.values():
            others = list(dict.fromkeys(name for name, _ in rest if name != first))
            self.problems.add(f'{message} Likewise: {format_list(others, 4)}.' if others else message)
        return succeeded


def _error_template(message: str, names: Sequence[str]) -> str:
    """Return an error message without its file names and numbers, so that similar errors compare equal."""
    for name in sorted(names, key=len, reverse=True):
        message = message.replace(name, '')
    return re.sub(r'\(.*\)|\d+', '', message)  # a library's own message is quoted in brackets
