# The paper's tables, for `mmrs reproduce egunet`. Every figure is quoted. docs/reproducing.md describes this file.
paper: EGUNet

tables:
- number: I
  title: Comparison
  config: egunet_cswin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  kind: comparison
  per_class: F1
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, OA, mIoU]
  rows:
  - {name: UNet, model: unet, quoted: [89.5, 91.7, 80.9, 88.2, 75.0, 85.1, 87.6, 74.5]}
  - {name: ShelfNet, quoted_only: true, quoted: [91.8, 94.6, 83.8, 89.3, 77.9, 87.5, 89.8, 78.3]}
  - {name: FANet, quoted_only: true, quoted: [90.7, 93.8, 82.6, 88.6, 71.6, 85.4, 88.9, 75.6]}
  - {name: EaNet, quoted_only: true, quoted: [91.7, 94.5, 83.1, 89.2, 80.0, 87.7, 89.7, 78.7]}
  - {name: ABCNet, quoted_only: true, quoted: [90.5, 92.7, 81.4, 88.2, 76.3, 85.8, 88.3, 75.6]}
  - {name: BANet, quoted_only: true, quoted: [90.8, 93.7, 82.4, 88.9, 79.3, 86.9, 88.9, 77.2]}
  - {name: MANet, quoted_only: true, quoted: [92.2, 95.1, 83.2, 89.3, 87.9, 89.5, 90.2, 81.3]}
  - {name: Segmenter, model: segmenter, quoted: [89.8, 93.0, 81.2, 88.9, 67.6, 84.1, 88.1, 73.6]}
  - {name: BoTNet, quoted_only: true, quoted: [89.9, 92.1, 81.8, 88.7, 71.3, 84.8, 88.0, 74.3]}
  - {name: ST-UNet, model: stunet_r50-swin-t_potsdam-256, quoted: [91.4, 94.1, 83.2, 89.1, 82.6, 88.1, 88.6, 77.2]}
  - {name: DCSwin, quoted_only: true, quoted: [90.3, 92.0, 81.6, 88.1, 77.7, 86.0, 88.1, 75.8]}
  - {name: UNetFormer, quoted_only: true, quoted: [92.4, 95.6, 83.5, 89.5, 87.4, 89.7, 90.5, 81.6]}
  - {name: EGUNet, quoted: [93.2, 96.0, 84.9, 90.0, 89.5, 90.7, 91.2, 83.2]}

- number: II
  title: Comparison
  config: egunet_cswin-t_potsdam-512
  protocol: eroded_clutter_excluded
  kind: comparison
  per_class: F1
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, OA, mIoU]
  rows:
  - {name: UNet, model: unet, quoted: [87.8, 90.1, 82.6, 81.7, 92.5, 87.1, 84.9, 77.4]}
  - {name: ShelfNet, quoted_only: true, quoted: [92.5, 95.8, 86.6, 87.1, 94.6, 91.3, 89.9, 84.4]}
  - {name: FANet, quoted_only: true, quoted: [92.0, 96.1, 86.0, 87.8, 94.5, 91.3, 89.8, 84.2]}
  - {name: EaNet, quoted_only: true, quoted: [92.0, 95.7, 84.3, 85.7, 95.7, 90.6, 88.7, 83.4]}
  - {name: ABCNet, quoted_only: true, quoted: [87.7, 91.7, 81.6, 79.9, 90.4, 86.2, 84.5, 76.1]}
  - {name: BANet, quoted_only: true, quoted: [90.8, 94.2, 84.7, 84.8, 93.3, 89.6, 87.9, 81.3]}
  - {name: MANet, quoted_only: true, quoted: [92.5, 96.4, 87.0, 88.4, 96.0, 92.0, 90.5, 85.5]}
  - {name: Segmenter, model: segmenter, quoted: [91.5, 95.3, 85.4, 85.0, 88.5, 89.2, 88.7, 80.7]}
  - {name: BoTNet, quoted_only: true, quoted: [92.6, 95.3, 86.5, 87.5, 89.7, 90.3, 88.9, 83.8]}
  - {name: ST-UNet, model: stunet_r50-swin-t_potsdam-256, quoted: [93.2, 96.4, 87.6, 88.6, 95.4, 92.2, 90.9, 85.8]}
  - {name: DCSwin, quoted_only: true, quoted: [89.3, 92.9, 83.6, 83.8, 92.9, 88.5, 86.7, 79.6]}
  - {name: UNetFormer, quoted_only: true, quoted: [91.8, 95.4, 86.3, 87.5, 95.4, 91.3, 89.7, 84.2]}
  - {name: EGUNet, quoted: [93.3, 96.8, 87.8, 89.4, 96.4, 92.7, 91.2, 86.7]}

- number: III
  title: Cost
  config: egunet_cswin-t_vaihingen-512
  kind: cost
  columns: [parameters, GFLOP]
  rows:
  - {name: UNet, model: unet, quoted: [14.2, 33.2]}
  - {name: ABCNet, quoted_only: true, quoted: [14.0, 31.3]}
  - {name: BANet, quoted_only: true, quoted: [12.7, 26.1]}
  - {name: MANet, quoted_only: true, quoted: [35.9, 155.5]}
  - {name: TransUNet, quoted_only: true, quoted: [100.4, 180.4]}
  - {name: UNetFormer, quoted_only: true, quoted: [11.7, 23.5]}
  - {name: ST-UNet, model: stunet_r50-swin-t_potsdam-256, quoted: [161.0, 214.8]}
  - {name: DCSwin, quoted_only: true, quoted: [66.9, 140.3]}
  - {name: EGUNet, quoted: [37.2, 97.0]}

- number: IV
  title: Encoders
  config: egunet_cswin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [mIoU, parameters, GFLOP]
  rows:
  - {name: UNet, model: unet, quoted: [77.4, 75.7, 78.5]}
  - {name: TransUNet, quoted_only: true, quoted: [78.8, 77.8, 79.9]}
  - {name: Swin+UNet, quoted_only: true, quoted: [78.1, 77.1, 79.6]}
  - name: CSWin+UNet
    set: [model.neck.with_fafm=False, 'model.neck.aaspp_skips=[]', model.decode_head.with_fusion=False]
    quoted: [79.0, 77.2, 79.8]

- number: V
  title: Modules
  config: egunet_cswin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [impervious_surface, building, low_vegetation, tree, car, mIoU]
  rows:
  - name: CSWin+UNet
    set: [model.neck.with_fafm=False, 'model.neck.aaspp_skips=[]', model.decode_head.with_fusion=False]
    quoted: [82.9, 88.0, 68.4, 77.4, 75.7, 78.5]
  - name: '+FAFM'
    set: ['model.neck.aaspp_skips=[]', model.decode_head.with_fusion=False]
    quoted: [83.7, 89.3, 69.8, 78.8, 77.8, 79.9]
  - name: '+AASPP'
    set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False]
    quoted: [83.8, 89.5, 69.5, 78.1, 77.1, 79.6]
  - name: '+ESegH'
    set: [model.neck.with_fafm=False, 'model.neck.aaspp_skips=[]']
    quoted: [83.6, 88.9, 70.2, 79.0, 77.2, 79.8]
  - {name: '+FAFM+AASPP', set: [model.decode_head.with_fusion=False], quoted: [84.8, 89.8, 71.4, 79.8, 78.2, 80.8]}
  - {name: '+FAFM+ESegH', set: ['model.neck.aaspp_skips=[]'], quoted: [85.9, 90.1, 71.6, 80.2, 80.3, 81.6]}
  - {name: '+AASPP+ESegH', set: [model.neck.with_fafm=False], quoted: [85.8, 90.6, 72.1, 80.3, 80.0, 81.8]}
  - {name: EGUNet, quoted: [87.3, 92.3, 73.8, 81.8, 81.0, 83.2]}

- number: VI
  title: AASPP's gates
  config: egunet_cswin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [impervious_surface, building, low_vegetation, tree, car, mIoU]
  rows:
  - name: CSWin+UNet
    set: [model.neck.with_fafm=False, 'model.neck.aaspp_skips=[]', model.decode_head.with_fusion=False]
    quoted: [82.9, 88.0, 68.4, 77.4, 75.7, 78.5]
  - name: '+ASPP'
    set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False, model.neck.with_afm=False]
    quoted: [82.8, 87.5, 69.0, 78.4, 76.1, 78.8]
  - name: '+AASPP'
    set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False]
    quoted: [83.8, 89.5, 69.5, 78.1, 77.1, 79.6]

- number: VII
  title: AASPP's place
  config: egunet_cswin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  note: >-
    Only the figure that the paper's text gives is quoted.
  columns: [mIoU]
  rows:
  - {name: Skip 4, set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False, 'model.neck.aaspp_skips=[4]']}
  - {name: Skips 3 and 4, set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False], quoted: [79.6]}
  - name: Skips 2 to 4
    set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False, 'model.neck.aaspp_skips=[2,3,4]']
  - name: All skips
    set: [model.neck.with_fafm=False, model.decode_head.with_fusion=False, 'model.neck.aaspp_skips=[1,2,3,4]']
