# The settings that all nano configs share: everything but the network.
_base_ = ['./models/encoder-decoder.py', './datasets/dubai.py', './recipes/nano.py', './runtime.py']

model = dict(
    data_preprocessor=dict(size=(256, 256)),
    decode_head=dict(loss_decode=[dict(type='MaskedCrossEntropyLoss', balance=0.7), dict(type='SoftmaxDiceLoss')]),
    test_cfg=dict(mode='slide', crop_size=(256, 256), stride=(192, 192)),
)
train_dataloader = dict(
    batch_size=4, sampler=dict(type='EvenWindowSampler'), dataset=dict(pipeline=_base_.train_pipeline)
)
default_hooks = dict(checkpoint=dict(interval=250))
