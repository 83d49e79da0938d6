# HRNet-W32 under an FCN head.
_base_ = '../models/scsm-hr32.py'

head = dict(
    _delete_=True,
    type='SceneFCNHead',
    in_channels=[32, 64, 128, 256],
    in_index=(0, 1, 2, 3),
    input_transform='resize_concat',
    channels=480,
    kernel_size=1,
    num_convs=1,
    concat_input=False,
    norm_cfg=dict(type='BN'),
)
model = dict(decode_head=head, auxiliary_head=None)
nano = dict(
    backbone=dict(
        extra=dict(
            stage1=dict(num_blocks=(1,), num_channels=(16,)),
            stage2=dict(num_blocks=(1, 1), num_channels=(16, 32)),
            stage3=dict(num_modules=1, num_blocks=(1, 1, 1), num_channels=(16, 32, 64)),
            stage4=dict(num_modules=1, num_blocks=(1, 1, 1, 1), num_channels=(16, 32, 64, 128)),
        )
    ),
    decode_head=dict(in_channels=[16, 32, 64, 128], channels=32),
)
