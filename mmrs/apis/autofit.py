"""Automatic training: from labelled imagery to a scored model, within a time budget."""

import inspect
import math
import time
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from ..autofit.base_config import find_base_config, read_manifest
from ..autofit.default_encoder import choose_default_encoder
from ..autofit.earlier import EarlierModel
from ..autofit.encoders import choose_encoder
from ..autofit.pipeline import FitFolder
from ..autofit.planner import FitRequest
from ..common.device.compute import choose_compute
from ..common.dist import get_dist_info
from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..common.locks import lock_folder
from ..common.public import check_types, public
from ..datasets.manifest import MANIFEST
from ..prepare.options import FolderOptions
from .export import export_model
from .preparation import prepare_dataset
from .results import ModelPath


def _check_keywords(sources: dict[str, Any]) -> None:
    known = {*inspect.signature(fit).parameters, *(item.name for item in fields(FolderOptions))} - {'sources'}
    if unknown := [name for name in sources if name not in known]:
        raise TypeError(f'fit() does not take {format_list(unknown)}. Its arguments are {", ".join(sorted(known))}.')
    check_types('fit', sources, prepare_dataset)


def _check_request(data: PathLike | None, sources: dict[str, Any], minutes: float, network: str | None) -> None:
    if data is not None and sources:
        flags = format_list(f'--{name.replace("_", "-")}' for name in sources)
        raise InputError(
            f'{data} is given as a prepared dataset, so {flags} cannot apply. '
            'Give either a prepared dataset alone, or --images and --labels instead.'
        )
    if data is not None and not Path(data, MANIFEST).is_file():
        raise InputError(
            f'{data} is not a prepared dataset: it has no {MANIFEST}. '
            'Check the path, or give --images and --labels instead.'
        )
    if data is None and not {'images', 'labels'} <= set(sources):
        raise InputError('Give both --images and --labels, or a prepared dataset.')
    if not 0 < minutes < math.inf:
        raise InputError(f'--minutes {minutes} leaves no time to train. Give a number above 0.')
    if get_dist_info().world_size > 1:
        raise InputError('`mmrs fit` does not support distributed training. Run it as a single process.')
    if network:
        find_base_config(network)  # raises for an unknown name


def _refuse_with(flag: str, reason: str, others: dict[str, Any]) -> None:
    if given := [f'--{name.replace("_", "-")}' for name, value in others.items() if value]:
        raise InputError(f'{flag} {reason}, so {format_list(given)} cannot apply. Leave out one or the other.')


@public
def fit(
    data: PathLike | None = None,
    out: PathLike = 'work_dirs/fit',
    *,
    minutes: float = 10,
    network: str | None = None,
    encoder: str | None = None,
    weights: PathLike | None = None,
    device: str | torch.device | None = None,
    precision: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    started: float | None = None,
    weights_bands: Sequence[str] | None = None,
    weights_mean: Sequence[float] | float | None = None,
    weights_std: Sequence[float] | float | None = None,
    from_model: PathLike | None = None,
    from_scratch: bool = False,
    **sources: Any,
) -> ModelPath:
    """Train a model on labelled imagery within a time budget, choosing the settings from the data.

    It prepares the data, plans a config, trains, and scores the model. Repeating the call resumes an
    interrupted fit, and leaves a finished one as it is.

    Args:
        data: A folder that ``mmrs prepare`` wrote. Leave it out to give ``images`` and ``labels`` instead.
        out: The folder for ``model.pth``, the plan (``config.py``), the scores and the checkpoints.
        minutes: The time budget for the whole call, preparing and scoring included.
        network: 'sudnet', 'stunet', 'scsm', 'egunet' or 'ssdt', with '_nano' added for the small size. Its neck and
            head replace the default decoder.
        encoder: The name of a pretrained timm network. The default is the architecture of ``weights``, or else a
            ResNet that suits the device and ``minutes``.
        weights: The encoder's weights, in place of timm's own: a file, a folder, a URL or 'hf://org/name'.
        device: 'cpu', 'cuda', 'cuda:1', 'mps' and so on. The default is a GPU, if there is one that works.
        precision: 'fp32', 'tf32', 'bf16' or 'fp16', for training. The default is the fastest that the device supports.
        seed: The seed of the split and of training.
        overwrite: Start again, replacing an earlier fit in ``out``.
        started: The value of ``time.monotonic`` at which the time budget began. The default is now.
        weights_bands: The names of the bands that ``weights`` were trained on, in order. The default is RGB.
        weights_mean: What their training subtracted from all those bands, or from each, in the imagery's units.
        weights_std: What their training then divided by.
        from_model: A model to improve, or the folder of its fit. Its network and classes are kept, and the labels may
            be corrections of a few places.
        from_scratch: Start the encoder from random weights, and download nothing.
        **sources: The keyword arguments below, which describe unprepared data. Give them instead of ``data``.

    Keyword Args:
        images: Files or folders of imagery. Required.
        labels: Files or folders of masks, vector files, CSV, or COCO, Label Studio, LabelMe or YOLO files. Required.
        bands: The bands to keep, counted from 1. The default is all but a satellite's thermal bands.
        stack: Stack single-band files into one scene. By default, only files with Sentinel-2 or Landsat names are.
        extra_bands: Files or folders of extra bands on any grid, such as a height model.
        nodata: The value of missing pixels. By default undeclared nodata is detected; 'none' turns that off.
        exif: Rotate photos by their EXIF orientation. The default is True.
        classes: A file of class names, values and colours. By default they are inferred from the labels.
        encoding: The code page of a class file or shapefile that is not Unicode.
        ignore: Label values, colours or names that are not a class.
        label_field: The attribute of the vector labels that holds the class.
        layer: The layers to read from a vector file that has several.
        line_width: The width of lines and the diameter of points, in metres.
        area: A vector file of polygons inside which the labels are complete.
        uncovered: The label of pixels that no vector shape covers: 'background' or 'ignore'. The default is
            'background', and 'ignore' with ``from_model``.
        objects: The classes whose shapes are separate objects, which the model then learns to keep apart.
        val_fraction: The fraction of the data for the val split. The default is 0.2.
        test_fraction: The fraction of the data for the test split. The default is 0.

    Returns:
        The path of ``model.pth``, which :func:`load_model` and :func:`predict_scene` take. Its ``scores`` are those
        on the val split, and in a notebook it shows their report.

    Raises:
        InputError: If the data or an argument is wrong, or ``out`` holds a fit with other arguments.
        TypeError: If a keyword is none of the above.

    Example:
        >>> import mmrs
        >>> model = mmrs.fit(images='images', labels='masks', out='my_model', minutes=5)
        Found ...
        >>> mmrs.predict_scene(model, 'scene.tif', 'map.tif').name
        'map.tif'
    """
    started = time.monotonic() if started is None else started
    device = None if device is None else str(device)
    _check_keywords(sources)
    _check_request(data, sources, minutes, network)
    if from_model:
        others = {'network': network, 'encoder': encoder, 'weights': weights, 'from_scratch': from_scratch}
        _refuse_with('--from', "keeps the model's network and weights", others)
    if from_scratch:
        _refuse_with('--from-scratch', 'loads no weights', {'weights': weights})
    named = choose_encoder(encoder, weights, weights_bands, weights_mean, weights_std)
    named = named.from_scratch() if named and from_scratch else named
    compute = choose_compute(device, precision or 'fastest')
    folder, earlier = FitFolder(Path(out)), EarlierModel(from_model) if from_model else None
    data_dir = folder.path / 'data' if data is None else Path(data)
    request = FitRequest(data_dir, minutes, network, named, seed, from_scratch, earlier)
    with lock_folder(out):
        folder.check_writable(request, overwrite)
        if not earlier and (overwrite or not folder.has_plan):  # first, so that a missing hub shows at once
            chosen = named or choose_default_encoder(compute, minutes, network is None, not from_scratch)
            chosen.fetch_weights()
            request = replace(request, encoder=chosen)
        if data is None:
            folder.prepare(sources, request, overwrite)
        if overwrite or not folder.has_plan:
            folder.plan(request, compute, deadline=started + 60 * minutes)
            print(f'The chosen settings, and the reason for each, are in {folder.config_file}', flush=True)
        folder.check_same_request(request, read_manifest(request.data_dir))
        if folder.is_finished:
            print(f'{folder.path} already holds a finished fit. Pass --overwrite to start again.')
        elif folder.needs_only_scores:
            folder.score(request, folder.model_file, device)
        else:
            checkpoint = folder.train(request, device, precision)
            export_model(checkpoint, folder.model_file, overwrite=True)
            folder.record_model()
            folder.score(request, checkpoint, device)
            folder.forget_model()  # so that the model is still this fit's if the run stops between the next two steps
            export_model(checkpoint, folder.model_file, overwrite=True)  # again, now with its scores
            folder.record_model()
    return ModelPath(folder.model_file)
