_base_ = './fcn.py'

model = dict(decode_head=dict(type='ASPPHead', dilations=(1, 12, 24, 36)))
