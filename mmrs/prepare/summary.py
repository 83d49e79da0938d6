"""What ``mmrs prepare`` prints when it ends."""

from rich.table import Table
from rich.text import Text

from ..common.errors import listing
from ..datasets.facts import FACTS, SPLITS
from ..datasets.manifest import Manifest


def summary_table(manifest: Manifest) -> Table:
    table = Table('', *manifest.splits, title=Text(f'{manifest.name}: {listing(manifest.bands)} in {manifest.dtype}'))
    for column in table.columns[1:]:
        column.justify = 'right'
    table.add_row('scenes', *(str(len(entries)) for entries in manifest.splits.values()), end_section=True)
    for number, name in enumerate(manifest.classes):
        shares = (
            f'{counts[number] / sum(counts):.2%}' if any(counts) else '-' for counts in manifest.class_counts.values()
        )
        table.add_row(Text(name), *shares)
    return table


def summary_notes(manifest: Manifest) -> list[str]:
    entries = [entry for entries in manifest.splits.values() for entry in entries]
    notes = []
    for key, text in (
        ('mended_pixels', 'off the palette were mended'),
        ('unknown_pixels', 'of no known colour are ignored'),
    ):
        if counts := {entry.id: getattr(entry, key) for entry in entries if getattr(entry, key)}:
            places = listing(f'{scene} ({count:,})' for scene, count in counts.items())
            notes.append(f'{sum(counts.values()):,} label pixels {text}, in {places}.')
    if facts := FACTS.get(manifest.name):
        for split in SPLITS:
            found, expected = len(manifest.splits.get(split, ())), facts.split_size(split)
            if found < expected:
                missing = f' Missing: {listing(ids, 40)}.' if (ids := manifest.missing.get(split)) else ''
                notes.append(
                    f'{split} has {found} of its {expected} scenes, so scores on it are marked partial.{missing}'
                )
        if facts.patches_eroded:
            for kind in ('full', 'eroded'):
                if lacking := [entry.id for entry in entries if kind not in entry.labels]:
                    notes.append(
                        f'No {kind} labels for {listing(lacking)}: their splits are not scored on {kind} labels.'
                    )
    return notes
