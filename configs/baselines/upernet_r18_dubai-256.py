# mmseg's UPerNet with its usual loss and optimiser, on the nano networks' data pipeline and budget.
_base_ = '../_base_/nano.py'

model = dict(
    backbone=dict(type='ResNet', depth=18, in_channels=3),
    decode_head=dict(
        type='UPerHead',
        in_channels=[64, 128, 256, 512],
        in_index=(0, 1, 2, 3),
        channels=64,
        num_classes=5,
        norm_cfg=dict(type='BN'),
        loss_decode=[dict(type='CrossEntropyLoss')],
    ),
)
optim_wrapper = dict(optimizer=dict(type='AdamW', lr=1e-3, betas=(0.9, 0.999), weight_decay=0.01))
