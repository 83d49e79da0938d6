"""Writing a comparison's files: the page and the tables, and beside them the folder of what goes into a paper."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common.advice import advise
from ...common.errors import InputError, format_list, logger
from ...common.files import atomic_path, write_csv, write_json, write_text
from ...visualization import html, latex
from .figures import FIGURE_FILES, Figures
from .tables import Document, as_html, as_latex, as_markdown, csv_rows

SUFFIXES = ('.html', '.json', '.csv', '.md', '.tex')
_TABLE_FILE = 'table.tex'
_RECORD_FILE = '.written.json'  # in the figures' folder: the hashes of the files that we wrote, by name


def output_files(stem: Path) -> list[Path]:
    return [stem.with_name(stem.name + suffix) for suffix in SUFFIXES]


def figure_folder(stem: Path) -> Path:
    return stem.with_name(f'{stem.name}-figures')


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(path: Path) -> dict[str, list[str]]:
    """Return the recorded hashes, or none if the record is missing or damaged: then every file is the user's."""
    with suppress(OSError, ValueError, TypeError, AttributeError):
        return {name: list(hashes) for name, hashes in json.loads(path.read_bytes()).items()}
    return {}


def _replace_own_files(files: Mapping[Path, bytes | None], record_file: Path, overwrite: bool | None) -> None:
    """Write each file, or delete it if its content is None, but spare those that the user has made or edited.

    ``overwrite`` lets a new file replace the user's. It is None for a command that has no such flag.
    """
    recorded = _read_record(record_file)
    new = {path: _hash(content) for path, content in files.items() if content is not None}
    old = {path: _hash(path.read_bytes()) if path.is_file() else '' for path in files if os.path.lexists(path)}
    own = {path for path, digest in old.items() if digest in (new.get(path), *recorded.get(path.name, ()))}
    if blocking := [path for path in new if path in old and path not in own and (not overwrite or path.is_dir())]:
        remedy = advise(', or pass --overwrite') if overwrite is False else ''
        raise InputError(
            f'{format_list(blocking)} would be replaced, but mmrs did not write what is there now. '
            f'Move or rename that and run the command again{remedy}.'
        )
    # Record the old and the new hashes together, so that the files are still known as ours if we are interrupted.
    hashes = {path.name: [old[path]] if path in own else [] for path in files}
    write_json(record_file, hashes | {path.name: [*hashes[path.name], digest] for path, digest in new.items()})
    for path, content in files.items():
        if content is not None:
            with atomic_path(path) as scratch:
                scratch.write_bytes(content)
        elif path in own:
            path.unlink()
        elif path in old:
            logger.warning(f'{path} is not from this comparison. It was kept, since mmrs did not write what is there.')


def write_outputs(
    stem: Path,
    document: Document,
    data: dict[str, Any],
    figures: Figures,
    overwrite: bool | None = None,
    bibliography: bytes | None = None,
) -> None:
    """Write the page and the tables to ``stem`` with each of ``SUFFIXES``, and the figures to their folder.

    The figures of an earlier call are replaced or deleted. One that the user has edited is replaced only with
    ``overwrite``, which is None for a command that has no such flag.
    """
    folder = figure_folder(stem)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f'{folder} is a file, but the figures go into a folder of that name. Move or rename it.')
    files = {folder / name: figures.files.get(name) for name in FIGURE_FILES}
    files[folder / _TABLE_FILE] = as_latex(document, first_only=True).encode()
    if bibliography:
        files[stem.with_name(f'{stem.name}.bib')] = bibliography
    _replace_own_files(files, folder / _RECORD_FILE, overwrite)

    page_file, json_file, csv_file, markdown_file, latex_file = output_files(stem)
    names = [_TABLE_FILE, *figures.files]
    contents = html.remark(f'For a paper, the folder {folder.name} beside this page has {", ".join(names)}.')
    write_text(page_file, as_html(document, [contents, *figures.page]))
    write_json(json_file, data)
    write_text(markdown_file, as_markdown(document))
    write_csv(csv_file, csv_rows(document))
    source = as_latex(document)
    write_text(latex_file, source)
    latex.warn_of_missing_characters(source, latex_file)
