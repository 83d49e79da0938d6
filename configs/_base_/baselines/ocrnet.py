_base_ = './fcn.py'

# The other baselines' auxiliary FCN head predicts OCR's soft object regions here.
regions = _base_.model.auxiliary_head
ocr = dict(type='OCRHead', in_channels=2048, in_index=3, channels=512, ocr_channels=256, norm_cfg=dict(type='BN'))
model = dict(type='CascadeEncoderDecoder', num_stages=2, decode_head=[regions, ocr], auxiliary_head=None)
nano = dict(
    decode_head=[dict(regions, in_channels=64, channels=32), dict(ocr, in_channels=128, channels=32, ocr_channels=16)],
    auxiliary_head=None,
)
