# mmseg's UPerNet with its usual loss and optimiser, on the nano networks' data pipeline and budget.
_base_ = './upernet_r18-muon_dubai-256.py'

model = dict(decode_head=dict(loss_decode=[dict(type='CrossEntropyLoss')]))
optim_wrapper = dict(optimizer=dict(type='AdamW', lr=1e-3, betas=(0.9, 0.999), weight_decay=0.01))
