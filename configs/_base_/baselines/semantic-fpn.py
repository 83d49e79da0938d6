_base_ = './upernet.py'

model = dict(
    neck=dict(type='FPN', in_channels=[256, 512, 1024, 2048], out_channels=256, num_outs=4),
    decode_head=dict(type='FPNHead', in_channels=[256] * 4, feature_strides=(4, 8, 16, 32), channels=128),
    auxiliary_head=None,
)
nano = dict(
    neck=dict(in_channels=[16, 32, 64, 128], out_channels=32),
    decode_head=dict(in_channels=[32] * 4),
    auxiliary_head=None,
)
