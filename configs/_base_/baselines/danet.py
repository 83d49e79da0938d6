_base_ = './fcn.py'

model = dict(decode_head=dict(type='DAHead', pam_channels=64))
nano = dict(decode_head=dict(pam_channels=8))
