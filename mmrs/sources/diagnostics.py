"""What looking through a user's files brings up. What many files have in common is said once."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from ..common.concurrency import map_in_threads
from ..common.errors import InputError, format_list, logger

Item = TypeVar('Item')
Result = TypeVar('Result')
FILES = '{files}'


class Messages:
    """Sentences, in the order of their first mention."""

    def __init__(self) -> None:
        self._files: dict[str, dict[str, None]] = {}

    def add(self, text: str, *files: object) -> None:
        """``{files}`` in the text stands for the files of every call with that text."""
        self._files.setdefault(text, {}).update(dict.fromkeys(map(str, files)))

    def texts(self) -> list[str]:
        return [text.replace(FILES, format_list(files, 4)) if files else text for text, files in self._files.items()]


@dataclass
class Diagnostics:
    notes: Messages = field(default_factory=Messages)  # what was inferred, with the flag that overrides it
    warnings: Messages = field(default_factory=Messages)  # what is probably not as the user meant
    problems: Messages = field(default_factory=Messages)  # what stops the preparation

    def include(self, other: 'Diagnostics') -> None:
        for own, others in ((self.notes, other.notes), (self.warnings, other.warnings)):
            for text in others.texts():
                own.add(text)

    def log(self) -> None:
        """Send the notes and warnings to the logger."""
        for text in (*self.notes.texts(), *self.warnings.texts()):
            logger.warning(text)

    def check_each(
        self,
        work: Callable[[Item], Result],
        items: Sequence[Item],
        description: str,
        files_of: Callable[[Item], Iterable[object]] = lambda item: [item],
        workers: int | None = None,
    ) -> list[tuple[Item, Result]]:
        """The items that ``work`` succeeded on, with their results. The others become problems.

        Errors that differ only in numbers and in the names of the item's files are taken for one fault.
        """

        def attempt(item: Item) -> Result | InputError:
            try:
                return work(item)
            except InputError as error:
                return InputError(str(error))  # without the traceback, which would keep its arrays alive

        succeeded = []
        faults: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for item, outcome in zip(items, map_in_threads(attempt, items, description, workers)[0], strict=True):
            if isinstance(outcome, InputError):
                names, message = [str(file) for file in files_of(item)], str(outcome)
                culprit = next((name for name in names if message.startswith(name)), names[0])
                faults[_fault_of(message, names)].append((culprit, message))
            else:
                succeeded.append((item, outcome))
        for (first, message), *rest in faults.values():
            others = list(dict.fromkeys(name for name, _ in rest if name != first))
            self.problems.add(f'{message} Likewise: {format_list(others, 4)}.' if others else message)
        return succeeded


def _fault_of(message: str, names: Sequence[str]) -> str:
    for name in sorted(names, key=len, reverse=True):
        message = message.replace(name, '')
    return re.sub(r'\(.*\)|\d+', '', message)  # a library's own words stand in brackets
