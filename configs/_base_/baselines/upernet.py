_base_ = './fcn.py'

model = dict(
    backbone=dict(strides=(1, 2, 2, 2), dilations=(1, 1, 1, 1)),
    decode_head=dict(type='UPerHead', in_channels=[256, 512, 1024, 2048], in_index=(0, 1, 2, 3)),
)
nano = dict(decode_head=dict(in_channels=[16, 32, 64, 128]))
