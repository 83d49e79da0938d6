"""Weights on the Hugging Face hub, through huggingface_hub, so that its mirrors, tokens and offline mode work."""

from pathlib import Path
from unittest.mock import patch

from ...common.errors import InputError, first_line


def download_from_hub(repository: str) -> Path:
    import huggingface_hub

    try:
        with patch.object(huggingface_hub.constants, 'HF_HUB_DISABLE_TELEMETRY', True):
            return Path(huggingface_hub.hf_hub_download(repository, 'model.safetensors'))
    except Exception as error:  # the hub's client raises many types
        raise InputError(f'{repository} could not be downloaded ({first_line(error)}). Check its name.') from error
