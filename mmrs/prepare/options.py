"""What a user asks of ``mmrs prepare folder``."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..common.errors import format_list


@dataclass
class FolderOptions:
    """The flags of ``mmrs prepare folder``, whose help describes them."""

    images: Sequence[Path]
    labels: Sequence[Path]
    classes: Path | None = None
    encoding: str | None = None
    ignore: Sequence[str] = ()
    bands: Sequence[int] | None = None
    stack: bool | None = None
    extra_bands: Sequence[Path] = ()
    nodata: float | str | None = None
    exif: bool = True
    label_field: str | None = None
    layer: Sequence[str] = ()
    line_width: float | None = None
    area: Path | None = None
    uncovered: str = 'background'
    val_fraction: float = 0.2
    test_fraction: float = 0
    seed: int = 0
    out: Path | None = None

    @classmethod
    def of(cls, **given: Any) -> 'FolderOptions':
        """From a program's arguments, in which a path may be text, and one value may stand for a list of them."""
        names = [item.name for item in fields(cls)]
        if unknown := [name for name in given if name not in names]:
            raise TypeError(f'{format_list(unknown)} is not among the options, which are {format_list(names, 30)}.')

        def listed(name: str) -> list[Any]:
            values = given.get(name, ())
            return list(values) if isinstance(values, list | tuple) else [values]

        for name in ('images', 'labels', 'extra_bands'):
            given[name] = [Path(value) for value in listed(name)]
        for name in ('ignore', 'layer'):
            given[name] = [str(value) for value in listed(name)]
        for name in ('classes', 'area'):
            given[name] = given.get(name) and Path(given[name])
        return cls(**given)
