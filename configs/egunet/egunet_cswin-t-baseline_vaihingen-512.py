# Table V, CSWin+UNet: no FAFM, AASPP or ESegH.
_base_ = './egunet_cswin-t_vaihingen-512.py'

model = dict(neck=dict(with_fafm=False, aaspp_skips=()), decode_head=dict(with_fusion=False))
