"""A model's card as people read it, with the scores that were measured on that very model."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..checkpoints.card import ModelCard
from ..common.errors import format_list, plural, printable
from ..common.limits import MAX_BANDS, MAX_CLASSES
from ..evaluation.report import CHECKPOINT_KEY, METRICS_FILE, is_independent, list_caveats
from ..matching.values import format_units
from ..sources.records import content_key

Field = tuple[str, str]  # a title, which is empty on a line that goes on, and the text
_UNKNOWN = 'not recorded'
_FILE_NAME = re.compile(r'[/\\]|\w\.[a-zA-Z]')
_HIDDEN_CAVEAT = 'The model may not match the data that it was scored on: see its report.'
_OF_CORRECTIONS = 'It was improved from an earlier model. Scores on corrections cover only the hard cases.'


def _summarise_scores(metrics: Mapping[str, Any]) -> dict[str, Any]:
    classes = metrics['protocols'][metrics['protocol']]['classes']
    own = dict.fromkeys(_HIDDEN_CAVEAT if _FILE_NAME.search(text) else text for text in metrics.get('caveats', ()))
    caveats = list_caveats({**metrics, 'caveats': list(own)})
    return {
        **{key: metrics[key] for key in ('mIoU', 'mF1', 'OA', 'protocol', 'dataset', 'split')},
        'scenes': len(metrics['scenes']),
        'IoU': {name: values['IoU'] for name, values in classes.items()},
        'object_F1': metrics.get('objects', {}).get('F1'),
        'empty_map_OA': metrics.get('empty_map', {}).get('OA'),
        'tta': bool(metrics['source'].get('tta')),
        'independent': is_independent(dict(metrics)),
        'caveats': caveats,
    }


def add_scores(card: ModelCard, checkpoint: Path) -> ModelCard:
    """Return the card with the scores in the ``metrics.json`` beside a checkpoint, if those are of that very file."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        metrics = json.loads(checkpoint.with_name(METRICS_FILE).read_bytes())
        if metrics['source'][CHECKPOINT_KEY] == content_key(checkpoint):
            return replace(card, provenance={**card.provenance, 'scores': _summarise_scores(metrics)})
    return card


def _describe_data(data: Mapping[str, Any]) -> str:
    parts = [data.get('name'), plural(data['scenes'], 'scene')]
    parts.append(data.get('labelled_pixels') and f'{data["labelled_pixels"]:,} labelled pixels')
    parts.append(data.get('square_kilometres') and f'{data["square_kilometres"]:.3g} km²')
    return ', '.join(filter(None, (*parts, data.get('synthetic') and 'synthetic')))


def _list_scores(scores: Mapping[str, Any] | None) -> Iterator[Field]:
    if not scores:
        yield 'scores', f'{_UNKNOWN}. To add them, run `mmrs test` and then `mmrs export`'
        return
    titles = {'object_F1': 'object F1', 'mIoU': 'mIoU', 'OA': 'OA', 'empty_map_OA': 'OA of an empty map'}
    yield (
        'scores',
        ', '.join(f'{title} {scores[key]:.1f}' for key, title in titles.items() if scores.get(key) is not None),
    )
    dataset = '' if scores['dataset'] == 'folder' else f' of {scores["dataset"]}, under {scores["protocol"]}'
    notes = (
        ', with test-time augmentation' * scores['tta'] + ', which played no part in training' * scores['independent']
    )
    yield '', f'on {plural(scores["scenes"], "scene")} of the {scores["split"]} split{dataset}{notes}'
    yield from (('', caveat) for caveat in scores['caveats'])


def _list_classes(card: ModelCard, ious: Mapping[str, float | None]) -> Iterator[Field]:
    for index, name in enumerate(card.classes[:MAX_CLASSES]):
        details = [f'#{bytes(card.palette[index]).hex()}']
        details += [f'code {format_list(card.codes[index])}'] if card.codes else []
        details += ['objects'] * (index in card.objects)
        details += [f'IoU {iou:.1f}'] if (iou := ious.get(name)) is not None else []
        yield '' if index else 'classes', f'{index} {name} ({", ".join(details)})'


def _list_imagery(card: ModelCard) -> Iterator[Field]:
    low, high = card.value_range
    yield 'bands', f'{format_list(card.qualified_bands, MAX_BANDS)}; {card.dtype} from {low:g} to {high:g}'
    if described := card.description:
        numbers = [band.number for band in described.bands]
        if described.band_count and numbers != list(range(1, described.band_count + 1)):
            yield '', f'numbers {format_list(numbers, MAX_BANDS)} of the {described.band_count} in the training files'
        if described.stack:
            yield '', 'from one file a band, as with --stack'
        if any(band.units for band in described.bands):
            yield '', format_units(described.bands)
    yield 'resolution', f'{card.resolution:.3g} m' if card.resolution else 'not known, since the imagery had no CRS'
    yield 'window', f'{card.window[0]} x {card.window[1]} px'


def _list_origin(known: Mapping[str, Any]) -> Iterator[Field]:
    yield 'training data', '; '.join(map(_describe_data, known.get('data', ()))) or _UNKNOWN
    if earlier := [each for each in known.get('earlier_data', ()) if each not in known.get('data', ())]:
        yield 'and before that', '; '.join(map(_describe_data, earlier))
    yield from _list_scores(known.get('scores'))
    if known.get('scores') and known.get('earlier_data'):
        yield '', _OF_CORRECTIONS
    yield 'network', ' + '.join(known.get('network', ())) or _UNKNOWN
    encoder = known.get('encoder')
    yield "encoder's weights", _UNKNOWN if not encoder else encoder['weights'] or 'none: it was trained from scratch'
    if encoder and encoder['weights']:
        licence = encoder['licence'] or 'not known; see where the weights are from'
        yield "encoder's licence", f'{licence}. The data that they were trained on may have terms of its own'
    steps = f', for {plural(known["steps"], "step")}' if known.get('steps') else ''
    yield 'date', f'trained on {known["date"]}{steps}' if known.get('date') else _UNKNOWN
    yield 'versions', ', '.join(map(' '.join, known.get('versions', {}).items())) or _UNKNOWN


def list_card_fields(card: ModelCard) -> list[Field]:
    """Return all that a card says, line by line. A damaged provenance is left out."""
    try:
        origin, ious = list(_list_origin(card.provenance)), dict((card.provenance.get('scores') or {}).get('IoU', {}))
        classes = list(_list_classes(card, ious))
    except (KeyError, TypeError, ValueError, AttributeError):
        origin, classes = list(_list_origin({})), list(_list_classes(card, {}))
    return [(title, printable(text).replace('\n', ' ')) for title, text in (*classes, *_list_imagery(card), *origin)]


def format_card(card: ModelCard) -> str:
    return '\n'.join(f'{title:<20}{text}' for title, text in list_card_fields(card))
