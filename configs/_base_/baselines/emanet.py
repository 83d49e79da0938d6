_base_ = './fcn.py'

model = dict(decode_head=dict(type='EMAHead', channels=256, ema_channels=512, num_bases=64, num_stages=3))
nano = dict(decode_head=dict(ema_channels=32, num_bases=16))
