"""What ``mmrs prepare`` prints when it ends."""

from rich.table import Table
from rich.text import Text

from ...common.errors import format_list
from ...datasets.facts import FACTS, SPLITS, DatasetFacts
from ...datasets.manifest import Manifest
from ...sources.diagnostics import Diagnostics
from ...sources.imagery import undeclared_nodata_note


def share_text(count: int, total: int) -> str:
    if not total:
        return '-'
    return '<0.01%' if 0 < count < total / 10_000 else f'{count / total:.2%}'


def summary_table(manifest: Manifest) -> Table:
    table = Table(
        '', *manifest.splits, title=Text(f'{manifest.name}: {format_list(manifest.bands)} in {manifest.dtype}')
    )
    for column in table.columns[1:]:
        column.justify = 'right'
    table.add_row('scenes', *(str(len(entries)) for entries in manifest.splits.values()), end_section=True)
    for number, name in enumerate(manifest.classes):
        table.add_row(
            Text(name), *(share_text(counts[number], sum(counts)) for counts in manifest.class_counts.values())
        )
    return table


def _review_classes(manifest: Manifest, diagnostics: Diagnostics) -> None:
    counts = {split: found for split, found in manifest.class_counts.items() if any(found)}
    for split, entries in manifest.splits.items():
        if split not in counts and any(entry.labels for entry in entries):
            diagnostics.warnings.add(f'{split} has no labelled pixel, so it cannot be scored.')
    for number, name in enumerate(manifest.classes):
        lacking = [split for split, found in counts.items() if not found[number]]
        if len(lacking) == len(counts):
            diagnostics.warnings.add(
                'No pixel is left of {files}. The labels have none on the images, or later shapes or nodata cover '
                'them all. If a shape marks the ground that was surveyed, give it as --area.',
                name,
            )
        elif 'train' in lacking:
            diagnostics.warnings.add('train has no pixel of {files}, which therefore cannot be learnt.', name)
        else:
            for split in lacking:
                diagnostics.warnings.add(
                    f'{split} has no pixel of {{files}}, which therefore cannot be scored there.', name
                )


def _review_benchmark(manifest: Manifest, facts: DatasetFacts, diagnostics: Diagnostics) -> None:
    for split in SPLITS:
        found, expected = len(manifest.splits.get(split, ())), facts.split_size(split)
        if found < expected:
            missing = f' Missing: {format_list(ids, 40)}.' if (ids := manifest.missing.get(split)) else ''
            diagnostics.notes.add(
                f'{split} has {found} of its {expected} scenes, so scores on it are marked partial.{missing}'
            )
    if facts.patches_eroded:
        for kind in ('full', 'eroded'):
            if lacking := [entry.id for entry in manifest.entries if kind not in entry.labels]:
                diagnostics.notes.add(
                    f'No {kind} labels for {format_list(lacking)}: their splits are not scored on {kind} labels.'
                )


def review(manifest: Manifest, diagnostics: Diagnostics) -> None:
    """Add what only the finished dataset shows."""
    for key, text in (
        ('mended_pixels', 'off the palette were mended'),
        ('unknown_pixels', 'of no known colour are ignored'),
    ):
        if counts := {entry.id: getattr(entry, key) for entry in manifest.entries if getattr(entry, key)}:
            places = format_list(f'{scene} ({count:,})' for scene, count in counts.items())
            diagnostics.notes.add(f'{sum(counts.values()):,} label pixels {text}, in {places}.')
    for entry in manifest.entries:
        if entry.fill_values:
            diagnostics.notes.add(undeclared_nodata_note(entry.fill_values), entry.whole_id)
    if facts := FACTS.get(manifest.name):
        _review_benchmark(manifest, facts, diagnostics)
    _review_classes(manifest, diagnostics)
