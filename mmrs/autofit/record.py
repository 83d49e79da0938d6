"""The record of a fit: the data and the plan that it ran on, and the model that it gave."""

import ast
import json
import zipfile
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ..common.files import write_json
from ..datasets.manifest import Manifest
from ..sources.cache_key import cache_key

RECORD_FILE, PLAN_FILE, MODEL_FILE = '.fit.json', 'config.py', 'model.pth'
EARLIER_MODEL_FILE = 'earlier/model.pth'  # beside the checkpoints, --resume would take it for one of them
# A config.py is recognised as a plan by this line, so changing it would stop earlier fits from resuming.
PLAN_HEADER = '# The plan of `mmrs fit`. It is an ordinary config: you can edit it, and give it to `mmrs train`.\n'
_MOVABLE_SETTINGS = ('_base_', 'data_root', 'default_data_root')


def is_plan(path: Path) -> bool:
    """Tell whether a file exists and was written by ``mmrs fit``."""
    return path.is_file() and path.read_text('utf-8-sig', 'replace').startswith(PLAN_HEADER)


def dataset_key(manifest: Manifest) -> str:
    """Return the hash by which a plan knows its dataset."""
    return cache_key((manifest.classes, manifest.bands, manifest.splits), 16)


def record_plan(config_file: Path) -> dict[str, str]:
    """Return a hash of each setting that a plan assigns, whatever its comments and layout.

    The text counts, and not the resolved config, whose built-in base gains keys with new releases.
    """
    statements: dict[str, list[str]] = {}
    for node in ast.parse(config_file.read_bytes()).body:
        name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else 'its code'
        statements.setdefault(name, []).append(ast.unparse(node))
    return {name: cache_key(texts, 16) for name, texts in statements.items() if name not in _MOVABLE_SETTINGS}


def record_dataset(manifest: Manifest) -> str | None:
    """Return a hash of what the scenes were made from, or None if an earlier release prepared them."""
    inputs = sorted((name, record['inputs']) for name, record in manifest.records.items())
    return cache_key(inputs, 16) if inputs else None


def is_whole_result(path: Path) -> bool:
    """Tell whether a fit's model, metrics or report exists and is not truncated."""
    with suppress(OSError, ValueError):
        if path.suffix == '.pth':
            return zipfile.is_zipfile(path)
        return bool(json.loads(path.read_bytes())) if path.suffix == '.json' else b'</html>' in path.read_bytes()[-64:]
    return False


@dataclass
class FitRecord:
    """What a fit was made from. A part is None until it is known, and in a fit of an earlier release."""

    dataset: str | None = None
    plan: dict[str, str] | None = None  # once training has ended; until then, the plan may be edited
    model: str | None = None  # the content key of model.pth
    steps: int | None = None  # that training took

    @classmethod
    def load(cls, folder: Path) -> 'FitRecord':
        with suppress(OSError, ValueError, AttributeError):
            content = json.loads((folder / RECORD_FILE).read_bytes())
            return cls(content.get('dataset'), content.get('plan'), content.get('model'), content.get('steps'))
        return cls()

    def save(self, folder: Path) -> None:
        write_json(folder / RECORD_FILE, asdict(self))
