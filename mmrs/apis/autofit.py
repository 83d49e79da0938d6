"""Automatic training: from labelled imagery to a scored model, within a time budget."""

import inspect
import math
import time
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..autofit.base_config import find_base_config
from ..autofit.encoders import DEFAULT_ENCODER, Encoder
from ..autofit.pipeline import FitFolder
from ..autofit.planner import FitRequest
from ..common.device.compute import choose_compute
from ..common.dist import get_dist_info
from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..prepare.options import FolderOptions
from .export import export_model


def _check_keywords(sources: dict[str, Any]) -> None:
    known = {*inspect.signature(fit).parameters, *(item.name for item in fields(FolderOptions))} - {'sources'}
    if unknown := [name for name in sources if name not in known]:
        raise TypeError(f'fit() does not take {format_list(unknown)}. Its arguments are {", ".join(sorted(known))}.')


def _check_request(data: PathLike | None, sources: dict[str, Any], minutes: float, network: str | None) -> None:
    if data is not None and sources:
        flags = format_list(f'--{name.replace("_", "-")}' for name in sources)
        raise InputError(
            f'{data} is prepared already, so {flags} cannot apply. '
            'Give either the prepared dataset alone, or --images and --labels in its place.'
        )
    if data is None and not {'images', 'labels'} <= set(sources):
        raise InputError('Give a folder that `mmrs prepare` wrote, or both --images and --labels.')
    if not 0 < minutes < math.inf:
        raise InputError(f'--minutes {minutes} leaves no time to train. Give a number above 0.')
    if get_dist_info().world_size > 1:
        raise InputError('mmrs fit runs in one process. For several, give its config.py to tools/dist_train.sh.')
    if network:
        find_base_config(network)  # raises for an unknown name


def fit(
    data: PathLike | None = None,
    out: PathLike = 'work_dirs/fit',
    *,
    minutes: float = 10,
    network: str | None = None,
    encoder: str | None = None,
    weights: PathLike | None = None,
    device: str | None = None,
    precision: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    started: float | None = None,
    **sources: Any,
) -> Path:
    """Train a model on labelled imagery within a time budget, choosing the settings from the data.

    It prepares the data, plans a config, trains, and scores the model. Repeating the call resumes a fit that was
    stopped, and leaves a finished one as it is.

    Args:
        data: A folder that ``mmrs prepare`` wrote. Leave it out to give ``images`` and ``labels`` instead.
        out: The folder for ``model.pth``, the plan (``config.py``), the scores and the checkpoints.
        minutes: The time budget for the whole call, preparing and scoring included.
        network: A network that ``mmrs config`` knows, such as 'scsm_nano', whose neck and head replace the default's.
        encoder: The name of a pretrained timm network. The default is 'tf_efficientnet_lite0'.
        weights: A file of the encoder's weights, in place of a download.
        device: 'cpu', 'cuda', 'cuda:1', 'mps' and so on. The default is a GPU, if there is one that works.
        precision: 'fp32', 'tf32', 'bf16' or 'fp16', for training. The default is the fastest that the device has.
        seed: The seed of the split and of training.
        overwrite: Start again, replacing an earlier fit in ``out``.
        started: The value of ``time.monotonic`` at which the time budget began. The default is now.
        **sources: In place of ``data``, the options of ``mmrs prepare folder``, which are those below.

    Keyword Args:
        images: Files or folders of imagery. Required.
        labels: Files or folders of masks, vector files, or COCO, LabelMe or YOLO annotations. Required.
        bands: The bands to keep, counted from 1. The default is all.
        stack: True takes each file for one band. By default, only Sentinel-2's and Landsat's file names do so.
        extra_bands: Files or folders of further bands on any grid, such as a height model.
        nodata: The value of missing pixels. By default undeclared nodata is detected; 'none' turns that off.
        exif: Rotate photos by their EXIF orientation. The default is True.
        classes: A file of class names, values and colours. By default they are found from the labels.
        encoding: The code page of a class file or shapefile that is not Unicode.
        ignore: Label values, colours or names that are not a class.
        label_field: The attribute of the vector labels that holds the class.
        layer: The layers to read from a vector file that has several.
        line_width: The width of lines and the diameter of points, in metres.
        area: A vector file of polygons inside which the labels are complete.
        uncovered: What pixels outside the vector labels are: 'background' (the default) or 'ignore'.
        val_fraction: The fraction of the data for the val split. The default is 0.2.
        test_fraction: The fraction of the data for the test split. The default is 0.

    Returns:
        The path of ``model.pth``, which :func:`load_model` and :func:`predict_scene` take.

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
    _check_keywords(sources)
    _check_request(data, sources, minutes, network)
    timm_encoder = Encoder(encoder or DEFAULT_ENCODER, Path(weights) if weights else None)
    compute = choose_compute(device, precision or 'fastest')
    folder = FitFolder(Path(out))
    folder.check_writable(overwrite)

    data_dir = folder.prepare(sources, seed, overwrite) if data is None else Path(data)
    request = FitRequest(data_dir, minutes, network, timm_encoder, seed)
    if overwrite or not folder.has_plan:
        folder.plan(request, compute, deadline=started + 60 * minutes)
        print(f'The plan, with its reasons, is in {folder.config_file}', flush=True)
    folder.check_same_request(request)
    if folder.is_finished:
        print(f'{folder.path} is finished already. Pass --overwrite to start again.')
        return folder.model_file
    checkpoint = folder.train(device, precision)
    export_model(checkpoint, folder.model_file, overwrite=True)
    folder.score(checkpoint, device)
    return folder.model_file
