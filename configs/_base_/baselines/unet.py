head = dict(type='SceneFCNHead', num_convs=1, concat_input=False, norm_cfg=dict(type='BN'))
model = dict(
    type='EncoderDecoder',
    backbone=dict(type='UNet'),
    decode_head=dict(head, in_channels=64, in_index=4, channels=64),
)
nano = dict(backbone=dict(base_channels=8), decode_head=dict(in_channels=8, channels=16))
