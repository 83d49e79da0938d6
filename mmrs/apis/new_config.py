"""Writing a config for a user's own prepared data."""

from collections.abc import Sequence
from pathlib import Path

from ..autofit.base_config import find_base_config, make_dataset_config
from ..autofit.config_writer import format_portable_config
from ..autofit.encoders import choose_encoder
from ..autofit.patches import PatchOptions
from ..common.config import PAPER_CONFIGS as PAPER_CONFIGS  # re-exported for code that imports it from here
from ..common.errors import InputError
from ..common.files import PathLike, check_overwrite, write_text
from ..common.locks import lock_file


def write_config(
    network: str,
    data_dir: Path,
    out: Path,
    overwrite: bool = False,
    encoder: str | None = None,
    weights: PathLike | None = None,
    patch_options: PatchOptions | None = None,
    *,
    weights_bands: Sequence[str] | None = None,
    weights_mean: Sequence[float] | None = None,
    weights_std: Sequence[float] | None = None,
) -> None:
    """Write a config that trains ``network`` on a prepared dataset or on mmseg's patches, with any timm encoder."""
    find_base_config(network)  # raises for an unknown name
    if out.suffix != '.py':
        raise InputError(f'--out {out} must end in .py.')
    with lock_file(out):
        check_overwrite(out, overwrite)
        timm_encoder = choose_encoder(encoder, weights, weights_bands, weights_mean, weights_std)
        settings = make_dataset_config(network, data_dir, timm_encoder, patch_options or PatchOptions())
        write_text(out, format_portable_config(settings, out.parent))
