# Table 8's Base at the nano size: an FCN head in place of SMG and SCA, on the same four stages.
_base_ = './scsm_nano_dubai-256.py'

model = dict(
    decode_head=dict(
        type='SceneFCNHead',
        in_index=(0, 1, 2, 3),
        input_transform='resize_concat',
        norm_cfg=dict(type='BN'),
    ),
)
