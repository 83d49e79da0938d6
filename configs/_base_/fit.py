# What `mmrs fit` starts from. Its plan adds the network, the data and the recipe.
_base_ = ['./models/encoder-decoder.py', './datasets/scenes.py', './runtime.py']

model = dict(backbone=dict())
optim_wrapper = dict()
train_cfg = dict()
