_base_ = './unet.py'

model = dict(backbone=dict(type='ERFNet'), decode_head=dict(in_channels=16, in_index=-1, channels=128))
nano = dict(backbone=dict(_delete_=True, enc_stage_non_bottlenecks=(2, 4)), decode_head=dict(in_channels=16))
