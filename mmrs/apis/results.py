"""What the public functions return. Each draws itself in a notebook, and those of files are ordinary paths."""

import json
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..evaluation.report import METRICS_FILE, REPORT_FILE
from ..prepare.report.overview import OVERVIEW
from ..sources.imagery import ImagerySource

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # before Python 3.12, only the system's own class can be subclassed


def _embed(page: str) -> str:
    """Return a page in a frame, so that its style does not reach the notebook."""
    return f'<iframe sandbox srcdoc="{escape(page)}" style="width:100%;height:42rem;border:0;background:#fff"></iframe>'


def _embed_file(path: Path) -> str | None:
    return _embed(path.read_text('utf-8')) if path.is_file() else None


class Scores(dict[str, Any]):
    """The content of a ``metrics.json``, as a dict: ``scores['mIoU']``. In a notebook it shows the report.

    Args:
        metrics: That content.
        report: The HTML of the report.
    """

    def __init__(self, metrics: dict[str, Any], report: str = '') -> None:
        super().__init__(metrics)
        self.report = report

    @classmethod
    def read(cls, folder: Path) -> 'Scores':
        report = (folder / REPORT_FILE).read_text('utf-8') if (folder / REPORT_FILE).is_file() else ''
        return cls(json.loads((folder / METRICS_FILE).read_bytes()), report)

    def __repr__(self) -> str:
        figures = {'object_F1': self.get('objects', {}).get('F1'), 'mIoU': self.get('mIoU'), 'OA': self.get('OA')}
        return f'Scores({", ".join(f"{key}={value:.2f}" for key, value in figures.items() if value is not None)})'

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str | None:
        return _embed(self.report) if self.report else None


class _ResultPath(_Path):
    """A path that knows what it holds. Paths that are derived from it are plain ones, from Python 3.12 on."""

    def with_segments(self, *segments: Any) -> Any:
        return Path(*segments)


class DatasetPath(_ResultPath):
    """The folder of a prepared dataset. In a notebook it shows the overview."""

    def _repr_html_(self) -> str | None:
        return _embed_file(Path(self, OVERVIEW))


class ModelPath(_ResultPath):
    """The path of a fit's ``model.pth``, with its ``scores``. In a notebook it shows the report."""

    @property
    def scores(self) -> Scores:
        """The scores on the val split."""
        return Scores.read(Path(self).parent)

    def _repr_html_(self) -> str | None:
        return _embed_file(Path(self).with_name(REPORT_FILE)) if self.suffix == '.pth' else None


class MapPath(_ResultPath):
    """The path of a map. In a notebook it shows the map over its imagery."""

    scene: ImagerySource | None = None

    def _repr_png_(self) -> bytes | None:
        from ..visualization.pictures import png_bytes
        from .drawing import show

        return png_bytes(show(self)) if self.suffix.lower() in ('.tif', '.tiff') and self.is_file() else None
