"""``overview.html``: a prepared dataset on one self-contained page, to be looked at before training."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..common.errors import listing
from ..common.files import refuse_overwrite, write_text
from ..datasets.catalog import prepared_scene
from ..datasets.manifest import Manifest
from ..datasets.places import Places
from ..datasets.scene import Scene
from ..geo.raster import bounded_cache, sample_values
from .findings import Findings
from .overview_pictures import SPLIT_COLOURS, Painter, histogram, split_map
from .summary import share_text

OVERVIEW = 'overview.html'
_MARK = '<!doctype html><html lang="en"><meta name="generator" content="mmrs prepare">'
_SAMPLES_A_CLASS = 3
_MOST_SAMPLES = 120
_SCENES_FOR_VALUES = 16  # of each split
_MOST_VALUES = 200_000
_MOST_HISTOGRAMS = 32
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem } h3 { margin: 1rem 0 .3rem } p, li, h3, figcaption { overflow-wrap: anywhere }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .9rem; border-bottom: 1px solid #d8dde4; text-align: right }
th:first-child, td:first-child { text-align: left }
.bar { display: inline-block; width: 6rem; height: .6em; margin-left: .5rem; background: #eef1f5 }
.bar span { display: block; height: 100% }
.warning { background: #fff4d6; border-left: 4px solid #e0a100; padding: .4rem .8rem }
i { display: inline-block; width: .8em; height: .8em; margin-right: .3em; border: 1px solid #888 }
.key { margin-right: 1rem } .map { max-width: 100%; max-height: 38rem; background: #eef1f5 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(19rem, 1fr)); gap: .8rem }
figure { margin: 0 } figure img { width: 49%; margin-right: 1%; vertical-align: top }
figcaption, .quiet { color: #5a6575 }
figcaption { font-size: 13px } .axis { display: flex; justify-content: space-between }
"""


def check_overview_path(root: Path, overwrite: bool) -> None:
    """A page of that name that we did not write is the user's."""
    path = root / OVERVIEW
    if path.is_file():
        with path.open('rb') as file:
            overwrite = overwrite or file.read(len(_MARK)) == _MARK.encode()
    refuse_overwrite(path, overwrite)


def _swatch(colour: str | Sequence[int], name: str) -> str:
    shown = colour if isinstance(colour, str) else f'#{bytes(colour).hex()}'
    return f'<i style="background:{shown}"></i>{escape(name)}'


def _sampled_values(scenes: Sequence[Scene]) -> np.ndarray:
    chosen = scenes[:: -(-len(scenes) // _SCENES_FOR_VALUES)]
    parts = []
    for scene in chosen:
        with scene.imagery() as imagery:
            values = sample_values(imagery, steps=5 if len(chosen) < 4 else 2)
        parts.append(values[:, :: 1 + values.shape[1] * len(chosen) // _MOST_VALUES].copy())
    return np.concatenate(parts, 1)


def _class_table(about: Manifest) -> str:
    titles = ['class', 'your values'] if about.codes else ['class']
    titles += [title for split in about.splits for title in (f'{split} pixels', 'share')]
    rows = [''.join(f'<th>{title}</th>' for title in titles)]
    for number, name in enumerate(about.classes):
        cells = [_swatch(about.palette[number], name)]
        if about.codes:
            cells.append(listing(about.codes[number]))
        for split, counts in about.class_counts.items():
            bar = f'width:{100 * counts[number] / (sum(counts) or 1):.1f}%;background:{SPLIT_COLOURS[split]}'
            share = escape(share_text(counts[number], sum(counts)))
            cells += [f'{counts[number]:,}', f'{share}<span class="bar"><span style="{bar}"></span></span>']
        rows.append(''.join(f'<td>{cell}</td>' for cell in cells))
    return '<div class="scroll"><table>' + ''.join(f'<tr>{row}</tr>' for row in rows) + '</table></div>'


def _class_samples(about: Manifest, scenes: Sequence[Scene], places: Places, painter: Painter) -> list[str]:
    wanted = max(1, min(_SAMPLES_A_CLASS, _MOST_SAMPLES // len(about.classes)))
    parts = []
    for number, name in enumerate(about.classes):
        holders = [scene for scene in scenes if scene.labels and (scene.class_counts or [])[number]]
        figures: dict[str, None] = {}  # as a set that keeps its order: in a small scene, the samples are the same
        for position in (np.arange(wanted) + 0.5) / wanted if holders else ():
            scene = holders[int(position * len(holders))]
            own = places.of(scene)[places.of(scene)[:, 0] == number]
            if len(own):
                _, row, column = own[int(position * len(own))].tolist()
                figures[painter.sample(scene, number, (row, column))] = None
        parts.append(f'<h3>{_swatch(about.palette[number], name)}</h3>')
        parts.append(f'<div class="grid">{"".join(figures)}</div>' if figures else '<p class="quiet">No pixels.</p>')
    return parts


def _facts(about: Manifest) -> str:
    area = sum(entry.height * entry.width for entry in about.entries)
    labelled = sum(map(sum, about.class_counts.values()))
    facts = [f'Bands: {listing(about.bands, 20)}, in {about.dtype}.']
    if about.resolution:
        facts.append(f'{about.resolution:.3g} m a pixel.')
    facts.append(f'{area:,} pixels, of which {share_text(labelled, area)} are labelled.')
    if about.synthetic:
        facts.append('The data is synthetic.')
    return escape(' '.join(facts))


def render_overview(about: Manifest, root: Path, places: Places, findings: Findings) -> str:
    by_split = {
        split: [prepared_scene(root, split, entry, len(about.classes)) for entry in entries]
        for split, entries in about.splits.items()
    }
    scenes = [scene for own in by_split.values() for scene in own]
    values = {split: found for split, own in by_split.items() if (found := _sampled_values(own)).size}
    value_range = None
    if values and about.dtype != 'uint8':
        value_range = np.percentile(np.concatenate(list(values.values()), 1)[:3], (2, 98), axis=1)
    background = about.classes.index('background') if 'background' in about.classes else None
    painter = Painter(about.palette, background, value_range)
    picture, is_true = split_map(scenes, [split for split, own in by_split.items() for _ in own], painter)
    key = ''.join(
        f'<span class="key">{_swatch(SPLIT_COLOURS[split], f"{split}: {len(own)}")}</span>'
        for split, own in by_split.items()
    )
    histograms = [
        histogram(name, {split: found[band] for split, found in values.items()})
        for band, name in enumerate(about.bands[:_MOST_HISTOGRAMS] if values else ())
    ]
    caption = 'North is up.' if is_true else 'Without a georeference, the scenes are shown side by side.'
    title = escape(f'Overview of {root.resolve().name}')
    parts = [
        f'{_MARK}<meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style><h1>{title}</h1>',
        f'<p class="quiet">{_facts(about)}</p>',
        *(f'<p class="warning">{escape(text)}</p>' for text in findings.warnings.texts()),
        '<ul>' + ''.join(f'<li>{escape(text)}</li>' for text in findings.notes.texts()) + '</ul>',
        f'<h2>Split</h2><p>Scenes in {key}</p>',
        f'<p class="quiet">{caption}</p>',
        picture,
        '<h2>Classes</h2>' + _class_table(about),
        '<h2>Bands</h2><p class="quiet">Histograms of a sample of the pixels that hold data, by split.</p>',
        f'<div class="grid">{"".join(histograms)}</div>',
        f'<h2>Samples</h2><p class="quiet">{escape(listing(about.bands[: 3 if len(about.bands) > 2 else 1]))}, bare '
        'and with the labels drawn over. Background and unlabelled ground are not tinted.</p>',
        *_class_samples(about, scenes, places, painter),
    ]
    return '\n'.join([*parts, '</html>\n'])


def write_overview(about: Manifest, root: Path, places: Places, findings: Findings) -> None:
    with bounded_cache():
        write_text(root / OVERVIEW, render_overview(about, root, places, findings))
