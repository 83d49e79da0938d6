"""Writing a config for a user's own prepared data."""

from pathlib import Path

from ..common.configs import PAPER_CONFIGS as PAPER_CONFIGS  # the first release had it here
from ..common.errors import InputError
from ..common.files import refuse_overwrite, write_text
from ..experiments.planning.encoders import DEFAULT_ENCODER, Encoder
from ..experiments.planning.own_data import base_config, own_data_settings
from ..experiments.planning.text import config_text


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
    refuse_overwrite(out, overwrite)
    chosen = Encoder(encoder or DEFAULT_ENCODER, weights) if encoder or weights else None
    write_text(out, config_text(own_data_settings(network, data_dir, chosen)))
