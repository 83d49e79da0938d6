_base_ = './fcn.py'

model = dict(
    decode_head=dict(type='DepthwiseSeparableASPPHead', dilations=(1, 12, 24, 36), c1_in_channels=256, c1_channels=48)
)
nano = dict(decode_head=dict(c1_in_channels=16, c1_channels=8))
