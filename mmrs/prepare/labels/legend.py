"""From a list of names, values and colours to a dataset's classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ...datasets.facts import Colour
from ...geo.pictures import distinct_colours
from ..class_file import ClassEntry


@dataclass
class Legend:
    classes: list[str]
    palette: list[Colour]
    codes: list[list[int]]  # each class's values in the user's labels; empty if they have none
    ignored_codes: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, entries: Sequence[ClassEntry]) -> 'Legend':
        """Entries that share a name, in any letter case, become one class."""
        rows: dict[str, list[ClassEntry]] = {}
        for entry in entries:
            rows.setdefault(entry.name.casefold(), []).append(entry)
        merged = list(rows.values())
        palette = [
            next((entry.colour for entry in group if entry.colour), spare)
            for group, spare in zip(merged, distinct_colours(len(merged)), strict=True)
        ]
        codes = [list(dict.fromkeys(entry.value for entry in group if entry.value is not None)) for group in merged]
        return cls([group[0].name for group in merged], palette, codes if any(codes) else [])

    def number_of(self, entry: ClassEntry) -> int:
        return [name.casefold() for name in self.classes].index(entry.name.casefold())

    def complete_codes(self) -> None:
        """A class without a code, such as the ground between polygons, gets 0, or else one above the highest."""
        taken = {*self.ignored_codes, *(code for codes in self.codes for code in codes)}
        for codes in self.codes:
            if not codes:
                codes.append(max(taken) + 1 if 0 in taken else 0)
                taken.update(codes)
