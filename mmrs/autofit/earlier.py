"""What ``mmrs fit --from`` starts from: an earlier model, and the data that it was trained on, if that is at hand."""

import ast
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from mmseg.models import EncoderDecoder
from mmseg.models.decode_heads.decode_head import BaseDecodeHead

from ..checkpoints.builder import restore_segmentor, sanitise_config
from ..checkpoints.card import ModelCard
from ..checkpoints.format import Checkpoint
from ..common.config import nested_dicts
from ..common.errors import InputError, logger
from ..common.files import PathLike
from ..common.portable_paths import expand_anchors, follow_move
from ..common.safe_load import parse_config_text
from ..datasets.manifest import MANIFEST, Manifest
from ..datasets.wrappers import is_scene_config
from ..inference.hub import locate_model
from ..models.decode_heads.base import SyncFreeLossHead
from ..models.objects import ObjectEncoderDecoder
from ..sources.records import content_key
from .record import MODEL_FILE, PLAN_FILE, FitRecord, dataset_key, is_plan

_SELECTION_KEYS = ('split', 'scenes', 'domain')
_PLAN_KEYS = ('data_root', 'fit', 'earlier_data', 'lacks_earlier_data')


@dataclass(frozen=True)
class EarlierData:
    """A prepared dataset that a model was trained on, and which of its scenes served for training and validation."""

    root: Path
    train: dict[str, Any] = field(default_factory=lambda: {'split': 'train'})
    val: dict[str, Any] | None = field(default_factory=lambda: {'split': 'val'})

    def to_cfg(self) -> dict[str, Any]:
        """Return the entry of a plan's ``earlier_data``, by which the next fit finds and recognises the dataset."""
        key = dataset_key(Manifest.load(self.root))
        return {'data_root': os.path.abspath(self.root), 'dataset': key, 'train': self.train, 'val': self.val}


def _read_plan(path: Path) -> dict[str, Any]:
    """Read what a plan says of its data. It is parsed and not run, since the folder may be someone else's."""
    settings: dict[str, Any] = {}
    with suppress(SyntaxError, ValueError):
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in _PLAN_KEYS:
                with suppress(InputError):
                    settings.update(parse_config_text(ast.unparse(node), path))
    expand_anchors(settings, path.parent)
    follow_move(settings, path.parent)
    return settings


def _select(dataset: dict[str, Any]) -> dict[str, Any]:
    return {key: dataset[key] for key in _SELECTION_KEYS if dataset.get(key)}


def _list_scene_datasets(config: dict[str, Any], *dataloaders: str) -> list[dict[str, Any]]:
    parts = nested_dicts([config.get(name) for name in dataloaders])
    return [part for part in parts if is_scene_config(part) and isinstance(part.get('data_root'), str)]


class EarlierModel:
    """The model that a fit improves.

    Args:
        source: A checkpoint, or the folder of a finished fit.
    """

    def __init__(self, source: PathLike) -> None:
        self.path = Path(source, MODEL_FILE) if os.path.isdir(source) else locate_model(source)
        if os.path.isdir(source) and not self.path.is_file():
            remedy = 'Run that fit again to finish it' if is_plan(Path(source, PLAN_FILE)) else 'Name a checkpoint'
            raise InputError(f'--from {source} has no {MODEL_FILE}. {remedy}.')
        if self.path.suffix.lower() == '.onnx':
            raise InputError(
                f'--from {source} is an ONNX file, which cannot be trained. Give the .pth that it is from.'
            )
        self._checkpoint = Checkpoint.read(self.path)
        segmentor, card, model_cfg = restore_segmentor(self._checkpoint, None)
        self._check_trainable(segmentor)
        self.card: ModelCard = card
        self.network: dict[str, Any] = sanitise_config(model_cfg, self.path)
        self.crop_size: list[int] = list((model_cfg['data_preprocessor'] or {}).get('size') or card.window)
        self.num_parameters = sum(weight.numel() for weight in segmentor.parameters())
        self.key = content_key(self.path)

    def _check_trainable(self, segmentor: Any) -> None:
        head = segmentor.decode_head
        losses = BaseDecodeHead.loss_by_feat, SyncFreeLossHead.loss_by_feat
        is_plain = type(segmentor) in (EncoderDecoder, ObjectEncoderDecoder)
        if not is_plain or getattr(type(head), 'loss_by_feat', None) not in losses or head.out_channels == 1:
            raise InputError(
                '--from needs an EncoderDecoder whose head gives one logit per class, and the model in '
                f'{self.path} is not one. Fine-tune it with `mmrs train`, and load_from in its config.'
            )

    def _list_data_of_fit(self, plan: dict[str, Any]) -> Iterator[EarlierData | None]:
        if plan.get('lacks_earlier_data'):
            yield None
        own = {'data_root': plan.get('data_root'), 'dataset': (plan.get('fit') or {}).get('dataset')}
        for entry in (own, *plan.get('earlier_data', ())):
            root = Path(str(entry['data_root']))
            if not (root / MANIFEST).is_file():
                logger.warning(f'{self.path} was trained on {root}, which is no longer there.')
                yield None
            elif dataset_key(manifest := Manifest.load(root)) != entry['dataset']:
                logger.warning(
                    f'{root} has been prepared again since {self.path} was trained on it, so it is not used.'
                )
                yield None
            else:
                val = entry.get('val', {'split': 'val'} if 'val' in manifest.splits else None)
                yield EarlierData(root, entry.get('train') or {'split': 'train'}, val)

    def _list_data_of_training(self) -> Iterator[EarlierData | None]:
        """Yield the prepared datasets in a training checkpoint's own config. An exported model has no such config."""
        config = {}
        with suppress(InputError):
            config = self._checkpoint.config
        follow_move(config, self.path.parent)
        scored = _list_scene_datasets(config, 'val_dataloader', 'test_dataloader')
        for dataset in _list_scene_datasets(config, 'train_dataloader'):
            root = Path(dataset['data_root'])
            if not (root / MANIFEST).is_file() or not self._was_trained_on(Manifest.load(root)):
                logger.warning(f'{self.path} was trained on {root}, where that dataset no longer is.')
                yield None
                continue
            train, others = _select(dataset), [_select(each) for each in scored if each['data_root'] == str(root)]
            yield EarlierData(root, train, next((val for val in others if val != train), None))

    def _was_trained_on(self, manifest: Manifest) -> bool:
        """Tell whether a dataset has the model's classes and, where both say, the extremes of its values."""
        own, other = self.card.description, manifest.description
        if own and other and own.percentiles and other.percentiles:
            low, high = own.percentiles[0][0], own.percentiles[0][-1]
            if not any(low <= band[0] and band[-1] <= high for band in other.percentiles):
                return False
        return manifest.classes == self.card.classes

    @cached_property
    def _found(self) -> list[EarlierData | None]:
        """The datasets that the model is known to have been trained on, with None for each that is not at hand."""
        folder = self.path.parent
        is_of_fit = is_plan(folder / PLAN_FILE)
        if is_of_fit and self.path.name == MODEL_FILE:
            is_of_fit = FitRecord.load(folder).model in (None, self.key)  # another model may have been copied over it
        elif is_of_fit:
            is_of_fit = self.path.name.startswith('iter_') and 'fit' in self._checkpoint.config
        return list(
            self._list_data_of_fit(_read_plan(folder / PLAN_FILE)) if is_of_fit else self._list_data_of_training()
        )

    @property
    def data(self) -> list[EarlierData]:
        """The datasets that the model was trained on and that are still as they were, the latest first."""
        return list({data.root.resolve(): data for data in self._found if data}.values())

    @property
    def lacks_data(self) -> bool:
        """Whether any of what the model was trained on, in any round, is not at hand."""
        return not self._found or None in self._found
