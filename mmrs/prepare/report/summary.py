"""The summary table of a prepared dataset, and the notes and warnings that need its finished scenes."""

from collections import Counter
from pathlib import Path

import numpy as np
from rich.table import Table
from rich.text import Text

from ...common.advice import advise
from ...common.errors import format_list, plural
from ...datasets.facts import BENCHMARKS, SPLITS, DatasetFacts
from ...datasets.manifest import Manifest
from ...geo.measure import value_counts
from ...geo.pixel_grid import PixelGrid
from ...geo.raster import limit_gdal_cache, strips
from ...sources.diagnostics import Diagnostics
from ...sources.imagery import format_nodata_note
from ..labels.area import ClippedLabels
from ..labels.interface import LabelSource
from ..labels.shapes import ShapeLabels
from ..plan import PreparePlan


def format_percent(count: int, total: int) -> str:
    if not total:
        return '-'
    return '<0.01%' if 0 < count < total / 10_000 else f'{count / total:.2%}'


def summary_table(manifest: Manifest, root: Path) -> Table:
    """Return a table of each split's number of scenes and class balance."""
    dataset = manifest.name if manifest.name in BENCHMARKS else root.resolve().name
    table = Table('', *manifest.splits, title=Text(f'{dataset}: {format_list(manifest.bands)} in {manifest.dtype}'))
    for column in table.columns[1:]:
        column.justify = 'right'
    table.add_row('scenes', *(str(len(entries)) for entries in manifest.splits.values()), end_section=True)
    for index, name in enumerate(manifest.classes):
        table.add_row(
            Text(name), *(format_percent(counts[index], sum(counts)) for counts in manifest.class_counts.values())
        )
    table.add_section()
    for index in manifest.objects:
        counts = (f'{manifest.count_objects(split, index):,}' for split in manifest.splits)
        table.add_row(Text(f'objects of {manifest.classes[index]}'), *counts)
    return table


def _read_present_classes(labels: LabelSource, grid: PixelGrid, name: str) -> set[int]:
    with labels.open(grid, name) as read:
        counts = np.sum([value_counts(read(strip, Counter())) for strip in strips(*grid.shape)], 0)
    return set(np.flatnonzero(counts).tolist())


def _explain_empty_classes(plan: PreparePlan, empty: set[int]) -> dict[int, str]:
    """Return why each of these classes has no pixel in the prepared dataset.

    If such a class occurs in the label files, which is rare, they are read again to find the step that lost it.
    """
    # The classes that are left after each step.
    in_shapes, rasterised, in_area = set[int](), set[int](), set[int]()
    for scene in plan.random_split if empty & plan.used_classes else ():  # these scenes are uncut
        labels, name = scene.labels['full'], str(scene.image)
        with limit_gdal_cache(), scene.image.open() as imagery:
            in_area |= _read_present_classes(labels, imagery.grid, name)
            if isinstance(labels, ClippedLabels):
                labels = labels.labels
                rasterised |= _read_present_classes(labels, imagery.grid, name)
            if isinstance(labels, ShapeLabels):
                in_shapes.update([labels.fill, *labels.find(imagery.grid, 0)[1].tolist()])

    def explain(index: int) -> str:
        if index in in_area:
            flag = advise(', and --nodata')
            return f'the images are nodata wherever [it is|they are] labelled. Check their nodata value{flag}.'
        if index in rasterised:
            return '[it is|they are] labelled only outside --area. Enlarge the area, or label [it|them] inside it.'
        if index in in_shapes:
            return 'other shapes cover [it|them], or [its|their] shapes are smaller than a pixel.' + advise(
                ' If a shape only outlines what was surveyed, give it as --area.'
            )
        if index in plan.used_classes:
            return 'none of [its|their] labels lies on a pixel of the images. Add the images that show [it|them].'
        return 'the labels of these images do not use [it|them].'

    return {index: explain(index) for index in empty}


def _review_classes(plan: PreparePlan, manifest: Manifest, diagnostics: Diagnostics) -> None:
    warnings = diagnostics.warnings
    by_split = {split: counts for split, counts in manifest.class_counts.items() if any(counts)}
    for split, entries in manifest.splits.items():
        if split not in by_split and any(entry.labels for entry in entries):
            warnings.add(f'The {split} split has no labelled pixel, so it cannot be scored.')
    empty = {index for index in range(len(manifest.classes)) if not any(counts[index] for counts in by_split.values())}
    causes = _explain_empty_classes(plan, empty)
    for index, name in enumerate(manifest.classes):
        lacking = [split for split, counts in by_split.items() if not counts[index]]
        if index in causes:
            warnings.add(f'The [class|classes] {{files}} [has|have] no pixels: {causes[index]}', name)
        elif 'train' in lacking:
            warnings.add('The train split has no pixel of {files}, which therefore cannot be learnt.', name)
        else:
            for split in lacking:
                warnings.add(
                    f'The {split} split has no pixel of {{files}}, which therefore cannot be scored there.', name
                )


def _review_benchmark(manifest: Manifest, facts: DatasetFacts, diagnostics: Diagnostics) -> None:
    for split in SPLITS:
        found, expected = len(manifest.splits.get(split, ())), facts.split_size(split)
        if found < expected:
            missing = f' Missing: {format_list(ids, 40)}.' if (ids := manifest.missing.get(split)) else ''
            diagnostics.notes.add(
                f'The {split} split has {found} of its {expected} scenes, so scores on it are marked partial.{missing}'
            )
    if facts.patches_eroded:
        for kind in ('full', 'eroded'):
            if lacking := [entry.id for entry in manifest.entries if kind not in entry.labels]:
                diagnostics.notes.add(
                    f'No {kind} labels for {format_list(lacking)}. '
                    f'A split with such a scene cannot be scored on {kind} labels.'
                )


def review_dataset(plan: PreparePlan, manifest: Manifest, diagnostics: Diagnostics) -> None:
    """Add notes and warnings on snapped pixels, undeclared nodata, missing scenes and missing classes."""
    for key, text in (
        ('mended_pixels', 'off the palette, snapped to the nearest class'),
        ('unknown_pixels', 'of no known colour, ignored'),
    ):
        if counts := {entry.id: getattr(entry, key) for entry in manifest.entries if getattr(entry, key)}:
            by_scene = format_list(f'{scene} ({count:,})' for scene, count in counts.items())
            diagnostics.notes.add(f'{plural(sum(counts.values()), "label pixel")} {text}: {by_scene}.')
    for entry in manifest.entries:
        if entry.fill_values:
            diagnostics.notes.add(format_nodata_note(entry.fill_values), entry.whole_id)
    if facts := BENCHMARKS.get(manifest.name):
        _review_benchmark(manifest, facts, diagnostics)
    _review_classes(plan, manifest, diagnostics)
