"""From labelled imagery to a scored model, in a given time."""

import math
import time
from pathlib import Path
from typing import Any

from ..autofit.base_config import base_config
from ..autofit.encoders import DEFAULT_ENCODER, Encoder
from ..autofit.pipeline import FitFolder
from ..autofit.planner import FitRequest
from ..common.device.compute import choose_compute
from ..common.dist import get_dist_info
from ..common.errors import InputError, format_list
from ..common.files import PathLike
from ..prepare.folder import plan_folder
from ..prepare.options import FolderOptions
from ..prepare.pipeline import prepare_and_report
from ..prepare.report.overview import check_overview_path
from .export import export_model


def _check_request(data: PathLike | None, sources: dict[str, Any], minutes: float, network: str | None) -> None:
    if data is not None and sources:
        flags = format_list(f'--{name.replace("_", "-")}' for name in sources)
        raise InputError(f'{data} is prepared already, so {flags} cannot apply. Give one or the other.')
    if data is None and not {'images', 'labels'} <= set(sources):
        raise InputError('Give a folder that `mmrs prepare` wrote, or both --images and --labels.')
    if not 0 < minutes < math.inf:
        raise InputError(f'--minutes {minutes} leaves no time to train. Give a number above 0.')
    if get_dist_info().world_size > 1:
        raise InputError('mmrs fit runs in one process. For several, give its config.py to tools/dist_train.sh.')
    if network:
        base_config(network)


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
    """Prepare, plan, train and score within ``minutes``, and return the path of ``model.pth`` in the folder ``out``.

    The same call continues a fit that was stopped, and leaves a finished one as it is.

    Args:
        data: A folder that ``mmrs prepare`` wrote.
        sources: In its place, ``images``, ``labels`` and the other flags of ``mmrs prepare folder``.
        network: The neck and head of a network that ``mmrs config`` knows, in place of the default's.
        encoder: One of timm's networks. ``weights`` is a file of its weights.
        precision: Of training. The default is the fastest that the device has.
        started: When the time began, by ``time.monotonic``. The default is now.
    """
    started = time.monotonic() if started is None else started
    _check_request(data, sources, minutes, network)
    chosen = Encoder(encoder or DEFAULT_ENCODER, Path(weights) if weights else None)
    compute, folder = choose_compute(device, precision or 'fastest'), FitFolder(Path(out))
    folder.refuse_other_files(overwrite)
    if data is None:
        data = folder.path / 'data'
        check_overview_path(data, overwrite)
        prepare_and_report(plan_folder(FolderOptions(**sources, seed=seed, out=data)), data, overwrite=overwrite)

    request = FitRequest(Path(data), minutes, network, chosen, seed)
    if overwrite or not folder.has_plan:
        folder.start(request, compute, started + 60 * minutes)
        print(f'The plan, with its reasons, is in {folder.plan}', flush=True)
    folder.refuse_other_request(request)
    if all(path.is_file() for path in folder.results):
        print(f'{folder.path} is finished already. --overwrite starts again.')
        return folder.model
    checkpoint = folder.train(device, precision)
    export_model(checkpoint, folder.model, overwrite=True)
    folder.score(checkpoint, device)
    return folder.model
