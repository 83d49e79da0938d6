"""Writing a config for a user's own prepared data."""

from pathlib import Path

from ..autofit.base_config import base_config, own_data_settings
from ..autofit.config_writer import config_text
from ..autofit.encoders import DEFAULT_ENCODER, Encoder
from ..common.config import PAPER_CONFIGS as PAPER_CONFIGS  # the first release had it here
from ..common.errors import InputError
from ..common.files import check_overwrite, write_text


def write_config(
    network: str,
    data_dir: Path,
    out: Path,
    overwrite: bool = False,
    encoder: str | None = None,
    weights: Path | None = None,
) -> None:
    base_config(network)
    if out.suffix != '.py':
        raise InputError(f'--out {out} must end in .py.')
    check_overwrite(out, overwrite)
    chosen = Encoder(encoder or DEFAULT_ENCODER, weights) if encoder or weights else None
    write_text(out, config_text(own_data_settings(network, data_dir, chosen)))
