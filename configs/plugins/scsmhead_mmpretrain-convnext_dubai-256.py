# Our head on mmpretrain's ConvNeXt. It resizes the three deepest feature maps to 1/8 and concatenates them.
_base_ = '../_base_/nano.py'

custom_imports = dict(imports=['mmrs', 'mmpretrain.models'])
model = dict(
    backbone=dict(type='mmpretrain.ConvNeXt', arch='atto', out_indices=(1, 2, 3), gap_before_final_norm=False),
    decode_head=dict(type='SCSMHead', in_channels=[80, 160, 320], channels=64, num_classes=5),
)
