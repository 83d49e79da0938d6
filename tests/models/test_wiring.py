import pytest
import torch

from mmrs import InputError

from ..helpers import nano


@pytest.mark.parametrize(
    ('network', 'option', 'message'),
    [
        (
            'sudnet',
            'neck.in_channels=[16,32,64,96]',
            r'SwinUNetNeck has in_channels=\[16, 32, 64, 96\].*\[16, 32, 64, 128\]',
        ),
        ('sudnet', 'neck=None', r'DAPHead reads the feature maps.*gives 4'),
        ('sudnet', 'decode_head.in_channels=[16,32,64]', 'num_levels=4 needs 4'),
        ('sudnet', 'backbone.swin.num_heads=[3,2,4,8]', 'num_heads=3 does not divide the width 16'),
        ('stunet', 'backbone.fusion=sum', "Use one of 'ram'"),
        ('stunet', 'decode_head.in_channels=256', 'at least 2 feature maps'),
        ('scsm', 'decode_head.block_size=16', 'multiple of 7'),
        ('scsm', 'backbone.base_channels=24', r'SCSMHead has in_channels=\[16, 32, 64, 128\].*\[24, 48, 96, 192\]'),
        ('egunet', 'backbone.in_channels=4', 'the image has 3 bands'),
        ('egunet', 'neck.aaspp_skips=[0,1]', 'skips are 1 to 4'),
        ('ssdt', 'neck.rates=[1,6]', 'needs 3 values'),
        ('ssdt', 'neck.with_sd=False', 'with_sdt=False'),
    ],
)
def test_a_mismatch_is_named(network, option, message):
    with pytest.raises(InputError, match=message):
        nano(network, f'model.{option}').eval()(torch.zeros(1, 3, 64, 64))
