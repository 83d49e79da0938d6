"""What has been promised since the first release."""

import hashlib
import json
from pathlib import Path

import pytest

from mmrs.models import TimmEncoder

from .test_released import surface


def test_the_added_surface_is_still_there():
    assert set(Path(__file__).with_name('surface_added.txt').read_text().splitlines()) - set(surface()) == set()


def test_the_default_encoders_weights_keep_their_names():
    """Checkpoints of ``mmrs fit`` are too large to keep here."""
    pytest.importorskip('timm')
    encoder = TimmEncoder('tf_efficientnet_lite0', strides=(2, 4, 8, 16, 32), out_channels=(16, 32, 48, 64, 96))
    shapes = sorted((key, list(value.shape)) for key, value in encoder.state_dict().items())
    assert hashlib.sha256(json.dumps(shapes).encode()).hexdigest()[:16] == 'acb412b32645418b'
