_base_ = './scsm.py'

hrnet_weights = 'open-mmlab://msra/hrnetv2_w32'
model = dict(
    backbone=dict(
        _delete_=True,
        type='HRNet',
        in_channels=3,
        extra=dict(
            stage1=dict(num_modules=1, num_branches=1, block='BOTTLENECK', num_blocks=(4,), num_channels=(64,)),
            stage2=dict(num_modules=1, num_branches=2, block='BASIC', num_blocks=(4, 4), num_channels=(32, 64)),
            stage3=dict(num_modules=4, num_branches=3, block='BASIC', num_blocks=(4, 4, 4), num_channels=(32, 64, 128)),
            stage4=dict(
                num_modules=3, num_branches=4, block='BASIC', num_blocks=(4, 4, 4, 4), num_channels=(32, 64, 128, 256)
            ),
        ),
        init_cfg=dict(type='ImageNetWeights', checkpoint=hrnet_weights),
    ),
    decode_head=dict(in_channels=[32, 64, 128, 256], in_index=(0, 1, 2, 3), fusion_kernel=3),
    auxiliary_head=dict(in_channels=128, channels=64),
)
