"""Finding the scenes of each public dataset among the files of its download."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from ..common.errors import InputError, format_list
from ..common.limits import IGNORE
from ..datasets.facts import (
    DUBAI,
    DUBAI_UNLABELLED,
    ISAID,
    LOVEDA,
    POTSDAM,
    POTSDAM_BANDS,
    SPLITS,
    VAIHINGEN,
    DatasetFacts,
)
from ..datasets.manifest import SYNTHETIC_MARK, Manifest
from ..geo.bands import Band
from ..geo.raster import wrap_read_errors
from ..matching.description import ImageryDescription
from ..sources.archives import ArchivePath, list_archive_paths
from ..sources.band_files import ExtraBands
from ..sources.diagnostics import Diagnostics
from ..sources.imagery import ImagerySource
from .labels.interface import LabelSource
from .labels.masks import MaskLabels, pack_colour
from .plan import PreparePlan, SceneSource

_MAX_UNKNOWN_FRACTION = 0.05  # the fraction of a mask's pixels that may have a colour of no class
_LOVEDA_VALUES = {0: IGNORE} | {value + 1: value for value in range(len(LOVEDA.classes))}  # mask value to class


@dataclass(frozen=True)
class FileRole:
    """The scene that a file of a download belongs to, and its role in that scene."""

    id: str
    role: str  # 'image', 'full', 'eroded', 'world' (a .tfw file), 'DSM' or 'nDSM'
    split: str | None = None  # None if the dataset's lists of ids give the split
    domain: str | None = None  # LoveDA's 'urban' or 'rural'
    preferred: bool = False  # whether this copy wins over other copies of the same file


@dataclass(frozen=True)
class Download:
    """The rules for one dataset's download: how to recognise its files, read its masks, and skip archives."""

    facts: DatasetFacts
    match: Callable[[ArchivePath], FileRole | None]
    make_labels: Callable[[ArchivePath], MaskLabels]
    skip: Callable[[ArchivePath], bool] = field(default=lambda archive: False)  # whether to leave an archive unopened


def _colour_mask_factory(
    facts: DatasetFacts, ignored: Sequence[Sequence[int]] = (), thresholded: bool = False
) -> Callable[[ArchivePath], MaskLabels]:
    table = {pack_colour(colour): index for index, colour in enumerate(facts.palette)}
    table |= dict.fromkeys(map(pack_colour, ignored), IGNORE)
    return lambda member: MaskLabels(
        member, table, by_colour=True, thresholded=thresholded, tolerance=_MAX_UNKNOWN_FRACTION
    )


def _match_name(pattern: str, member: ArchivePath) -> re.Match[str] | None:
    return re.fullmatch(pattern, member.path.name, re.IGNORECASE)


def _nearest_folder(member: ArchivePath, pattern: str) -> str | None:
    """Match the names of all the folders and zips in the absolute path. Return group 1 of the innermost match."""
    matches = (
        re.fullmatch(pattern, part.removesuffix('.zip'), re.IGNORECASE) for part in member.path.absolute().parts[-2::-1]
    )
    return next((match[1].lower() for match in matches if match), None)


def _is_in_folder(member: ArchivePath, *words: str) -> bool:
    """Return whether the name of any folder or zip around the file contains one of the words."""
    return any(word in folder.lower() for folder in (*member.folders, member.path.parent.name) for word in words)


def _potsdam_download(bands: str, with_heights: bool) -> Download:
    def match(member: ArchivePath) -> FileRole | None:
        if found := _match_name(r'dsm_potsdam_0*(\d+)_0*(\d+)(_normalized_lastools\.jpg|\.tiff?)', member):
            return FileRole(f'{found[1]}_{found[2]}', 'nDSM' if 'normalized' in found[3].lower() else 'DSM')
        found = _match_name(rf'top_potsdam_0*(\d+)_0*(\d+)_({bands}|label|label_noBoundary)\.(tiff?|tfw)', member)
        if not found or (found[4].lower() == 'tfw' and found[3].upper() != bands):
            return None
        role = {'label': 'full', 'label_noboundary': 'eroded'}.get(found[3].lower(), 'image')
        # The labels of 4_12 and 6_7 have exact colours in the participants' archive, but not in the complete one.
        return FileRole(
            f'{found[1]}_{found[2]}',
            'world' if found[4].lower() == 'tfw' else role,
            preferred=_is_in_folder(member, 'participants'),
        )

    def skip(archive: ArchivePath) -> bool:
        if _match_name('1_DSM.*', archive):
            return not with_heights
        return bool(_match_name(rf'\d_Ortho_(?!{bands}\.)[A-Z]+\.zip', archive))

    labels = _colour_mask_factory(POTSDAM, [(0, 0, 0)], thresholded=True)
    return Download(replace(POTSDAM, bands=POTSDAM_BANDS[bands]), match, labels, skip)


def _is_other_product(member: ArchivePath) -> bool:
    """Return whether the file belongs to one of Vaihingen's other products, such as its laser scans."""
    return bool({'Images', 'Ortho', 'DSM', 'dsm', 'ALS'} & set(member.folders))


def _looks_like_isprs_labels(member: ArchivePath) -> bool:
    """Return whether the middle row is nearly all 0 and 255, the only values in ISPRS's palette."""
    with member.open() as raster, wrap_read_errors(member.path):
        middle = raster.read(window=Window(0, raster.height // 2, raster.width, 1))
    return bool(np.isin(middle, (0, 255)).mean() > 0.95)


def _match_vaihingen(member: ArchivePath) -> FileRole | None:
    if found := _match_name(r'dsm_09cm_matching_(area\d+)\.tiff?', member):
        return FileRole(found[1].lower(), 'DSM')
    found = _match_name(r'top_mosaic_09cm_(area\d+)(_noBoundary)?\.(tiff?|tfw)', member)
    if not found or _is_other_product(member):
        return None
    # Images and full labels have the same names. Tell them apart by folder, or else by their pixels.
    if found[3].lower() == 'tfw':
        role = 'world'
    elif found[2]:
        role = 'eroded'
    elif member.path.parent.name.lower() == 'top':
        role = 'image'
    else:
        role = 'full' if _is_in_folder(member, 'gts', 'ground_truth') or _looks_like_isprs_labels(member) else 'image'
    return FileRole(
        found[1].lower(), role, preferred=_is_in_folder(member, 'complete') or member.path.parent.name == 'top'
    )


def _match_loveda(member: ArchivePath) -> FileRole | None:
    found = _match_name(r'(\d+)\.png', member)
    role = {'images_png': 'image', 'masks_png': 'full'}.get(member.path.parent.name.lower())
    split = _nearest_folder(member, '(train|val|test)')
    return (
        FileRole(found[1], role, split, _nearest_folder(member, '(urban|rural)')) if found and role and split else None
    )


def _match_isaid(member: ArchivePath) -> FileRole | None:
    found = _match_name(r'(P\d+)(_instance_color_RGB)?\.png', member)
    split = _nearest_folder(member, '(train|val|test)(?:idation|ing)?')
    if not found or not split:
        return None
    return FileRole(
        found[1].upper(), 'full' if found[2] else 'image', split, preferred=_is_in_folder(member, 'semantic')
    )


def _match_dubai(member: ArchivePath) -> FileRole | None:
    found = _match_name(r'image_part_(\d+)\.(jpe?g|png)', member)
    role = {'images': 'image', 'masks': 'full'}.get(member.path.parent.name.lower())
    tile = _nearest_folder(member, r'tile[ _]?(\d+)')
    return FileRole(f'tile{tile}_{int(found[1]):03}', role) if found and role and tile else None


DOWNLOADS = {
    'vaihingen': Download(
        VAIHINGEN, _match_vaihingen, _colour_mask_factory(VAIHINGEN, [(0, 0, 0)], thresholded=True), _is_other_product
    ),
    'loveda': Download(LOVEDA, _match_loveda, lambda member: MaskLabels(member, _LOVEDA_VALUES, by_colour=False)),
    'isaid': Download(
        ISAID, _match_isaid, _colour_mask_factory(ISAID), lambda archive: _is_in_folder(archive, 'instance_masks')
    ),
    'dubai': Download(DUBAI, _match_dubai, _colour_mask_factory(DUBAI, DUBAI_UNLABELLED)),
}


def _recognise_files(download: Download, members: list[ArchivePath]) -> Iterator[tuple[str, FileRole, ArchivePath]]:
    """Yield the split, role and path of each recognised file. Preferred copies come last, to override the others."""
    split_by_scene = {scene: split for split in SPLITS for scene in download.facts.split_ids.get(split, ())}
    pairs = [(match, member) for member in members if (match := download.match(member))]
    for match, member in sorted(pairs, key=lambda pair: pair[0].preferred):
        if split := match.split or split_by_scene.get(match.id):
            yield split, match, member


def _scene_sort_key(key: tuple[str, str]) -> tuple[int, list[int]]:
    return SPLITS.index(key[0]), [int(number) for number in re.findall(r'\d+', key[1])]


def _choose_heights(
    files: dict[tuple[str, str], dict[str, ArchivePath]], requested: str, diagnostics: Diagnostics
) -> str:
    """Return 'DSM' or 'nDSM', whichever every image has. A request for 'dsm' falls back on the nDSM."""
    images = {scene: by_role for (_, scene), by_role in files.items() if 'image' in by_role}
    kinds = ('DSM', 'nDSM') if requested == 'dsm' else ('nDSM',)
    lacking = {kind: [scene for scene, by_role in images.items() if kind not in by_role] for kind in kinds}
    kind = min(kinds, key=lambda kind: len(lacking[kind]))
    if lacking[kind]:
        raise InputError(
            f'No {kind} was found for {format_list(lacking[kind])}. The heights of Potsdam are in '
            '1_DSM_normalisation.zip and 1_DSM.rar, which you must unpack first. Those of Vaihingen are in the same '
            'archive as its images. Add that archive, or remove --extra-bands.'
        )
    meaning = 'heights above the ground' if kind == 'nDSM' else 'absolute heights'
    diagnostics.notes.add(f'The last band is the {kind}: {meaning}.')
    return kind


def plan_benchmark(
    name: str, sources: Sequence[Path], potsdam_bands: str = 'RGB', heights: str | None = None
) -> PreparePlan:
    """Find a public dataset's scenes in its download. ``heights`` ('dsm' or 'ndsm') adds an ISPRS height band."""
    download = _potsdam_download(potsdam_bands, bool(heights)) if name == 'potsdam' else DOWNLOADS[name]
    facts, members = download.facts, list_archive_paths(sources, download.skip)
    files: dict[tuple[str, str], dict[str, ArchivePath]] = {}  # by split and scene id, and then by role
    domains = {}
    for split, match, member in _recognise_files(download, members):
        if heights or match.role not in ('DSM', 'nDSM'):
            files.setdefault((split, match.id), {})[match.role] = member
            domains[split, match.id] = match.domain
    diagnostics = Diagnostics()
    extra_bands = [_choose_heights(files, heights, diagnostics)] if heights else []

    scenes, incomplete, bands = [], [], list(range(1, len(facts.bands) + 1))
    for split, scene in sorted(files, key=_scene_sort_key):
        by_role = files[split, scene]
        labels: dict[str, LabelSource] = {
            kind: download.make_labels(by_role[kind]) for kind in ('full', 'eroded') if kind in by_role
        }
        if 'image' in by_role and (labels or split == 'test'):
            path = by_role['image'].path
            extras = [ExtraBands(kind, [by_role[kind]], index_by_scene={path: 0}) for kind in extra_bands]
            image = ImagerySource(path, [by_role['image']], bands=bands, extras=extras, world_file=by_role.get('world'))
            image.grey_as_colour = facts.bands == ('R', 'G', 'B')
            scenes.append(SceneSource(scene, split, image, labels, domains[split, scene]))
        else:
            incomplete.append((split, scene, 'labels' if 'image' in by_role else 'image'))
    if not scenes:
        names = format_list(dict.fromkeys('/'.join(member.path.parts[-2:]) for member in members)) or 'no files'
        raise InputError(
            f'No scene of {facts.title} was found in {format_list(sources)}.\nExpected: {facts.layout}; '
            f'zipped or unpacked, at any depth.\nFound: {names}.\nThe download is at {facts.source}.'
        )

    present = {(scene.split, scene.id) for scene in scenes}
    missing = {
        split: [
            scene
            for scene in facts.split_ids.get(split) or (key[1] for key in files if key[0] == split)
            if (split, scene) not in present
        ]
        for split in SPLITS
    }
    for lacking in ('image', 'labels'):
        if ids := [scene for _, scene, part in incomplete if part == lacking]:
            diagnostics.notes.add(f'Left out the scenes with no {lacking}: {format_list(ids)}.')
    manifest = Manifest(
        facts.name,
        list(facts.classes),
        [list(colour) for colour in facts.palette],
        [*facts.bands, *extra_bands],
        resolution=facts.resolution,
        synthetic=any(member.path.name == SYNTHETIC_MARK for member in members),
        missing={split: ids for split, ids in missing.items() if ids},
    )
    bands_read = [Band(name, number) for number, name in enumerate(manifest.bands, 1)]
    manifest.imagery = ImageryDescription(bands_read, band_count=len(facts.bands)).to_dict()
    return PreparePlan(manifest, scenes, diagnostics)
