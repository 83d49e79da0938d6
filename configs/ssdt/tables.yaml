# The paper's tables, for `mmrs reproduce ssdt`. Every figure is quoted. docs/reproducing.md describes this file.
paper: SSDT

nano:
  ssdt_baseline_vaihingen-256:
    backbone: {patch_sizes: [4], with_dcnn: false}
    neck: null
    decode_head: {in_channels: [16]}
  ssdt_sfe-spe_vaihingen-256:
    neck: {with_sd: false, with_sdt: false}
    decode_head: {in_channels: [16, 16, 16, 32, 32, 32]}
  ssdt_sd_vaihingen-256:
    backbone: {patch_sizes: [4]}
    neck: {in_channels: [16, 128], rates: [1], with_sdt: false}
    decode_head: {in_channels: [16, 32, 224]}
  ssdt_sd-sdt_vaihingen-256:
    backbone: {patch_sizes: [4]}
    neck: {in_channels: [16, 128], rates: [1]}
    decode_head: {in_channels: [112, 32, 224]}
  ssdt_sfe-spe-sd_vaihingen-256:
    neck: {with_sdt: false}
    decode_head: {in_channels: [16, 16, 16, 32, 32, 32, 224, 224, 224]}

tables:
- number: I
  title: Comparison
  config: ssdt_swin-t-r101_potsdam-256
  protocol: eroded_clutter_excluded
  kind: comparison
  note: >-
    The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
  columns: [impervious_surface, building, low_vegetation, tree, car, OA, mAcc, mIoU, FWIoU, mF1]
  rows:
  - {name: FCN, model: fcn, quoted: [78.09, 85.80, 70.63, 66.58, 75.07, 84.26, 73.04, 75.23, 73.01, 70.80]}
  - {name: UNet, model: unet, quoted: [75.33, 80.67, 70.92, 66.70, 75.88, 83.18, 75.05, 73.90, 71.45, 70.15]}
  - {name: SegNet, quoted_only: true, quoted: [78.61, 84.73, 67.79, 63.72, 78.13, 84.08, 73.23, 74.60, 73.34, 70.88]}
  - {name: PSPNet, model: pspnet, quoted: [78.00, 85.80, 70.58, 57.72, 76.02, 83.10, 77.28, 73.62, 74.11, 65.47]}
  - name: DeepLabv3+
    model: deeplabv3plus
    quoted: [76.97, 90.99, 76.54, 72.41, 80.18, 87.20, 74.48, 80.62, 78.75, 72.37]
  - {name: LoG-CAN, quoted_only: true, quoted: [83.59, 92.35, 75.97, 71.31, 80.18, 88.01, 78.53, 81.49, 78.97, 76.54]}
  - {name: MSCG-Net, quoted_only: true, quoted: [76.66, 84.93, 69.63, 65.65, 77.98, 86.25, 83.93, 73.18, 74.97, 72.47]}
  - {name: DANet, model: danet, quoted: [76.54, 81.34, 69.62, 62.95, 77.20, 82.90, 72.70, 73.53, 71.87, 69.38]}
  - {name: LANet, quoted_only: true, quoted: [81.66, 87.99, 74.97, 67.64, 81.66, 86.56, 75.58, 78.78, 75.94, 74.52]}
  - {name: CCANet, quoted_only: true, quoted: [81.97, 86.04, 74.34, 70.19, 70.68, 85.10, 68.73, 76.64, 75.75, 67.78]}
  - {name: ViT, quoted_only: true, quoted: [71.19, 77.18, 72.50, 51.98, 56.79, 79.53, 63.67, 65.93, 69.38, 60.67]}
  - name: UNetFormer
    quoted_only: true
    quoted: [83.33, 90.66, 77.05, 70.54, 82.53, 87.54, 76.12, 80.82, 77.17, 75.97]
  - name: Swin Transformer
    model: upernet-swin
    quoted: [67.61, 74.88, 58.78, 45.08, 56.38, 75.80, 60.74, 60.54, 62.68, 58.57]
  - name: Swin-UNet
    model: ssdt_baseline_vaihingen-256
    quoted: [84.79, 89.45, 78.01, 73.77, 83.42, 88.35, 78.90, 81.89, 79.30, 76.02]
  - {name: SSDT, quoted: [84.88, 91.90, 78.79, 75.20, 82.97, 88.45, 77.49, 82.75, 79.55, 74.78]}

- number: II
  title: Comparison
  config: ssdt_swin-t-r101_vaihingen-256
  protocol: eroded_clutter_excluded
  kind: comparison
  note: >-
    The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
  columns: [impervious_surface, building, low_vegetation, tree, car, OA, mAcc, mIoU, FWIoU, mF1]
  rows:
  - {name: FCN, model: fcn, quoted: [79.53, 83.31, 66.86, 69.60, 62.22, 85.59, 77.98, 72.31, 75.26, 70.27]}
  - {name: UNet, model: unet, quoted: [81.41, 84.69, 68.94, 68.37, 61.11, 86.76, 72.31, 72.90, 77.16, 84.03]}
  - {name: SegNet, quoted_only: true, quoted: [80.68, 85.11, 69.78, 64.75, 61.70, 86.08, 71.30, 72.40, 76.10, 83.68]}
  - {name: PSPNet, model: pspnet, quoted: [79.75, 84.40, 62.26, 64.09, 49.76, 83.82, 80.44, 68.11, 72.98, 80.36]}
  - name: DeepLabv3+
    model: deeplabv3plus
    quoted: [85.32, 84.13, 72.05, 69.25, 68.19, 88.42, 83.88, 76.65, 79.76, 75.46]
  - {name: LoG-CAN, quoted_only: true, quoted: [84.71, 87.48, 71.79, 72.60, 69.37, 88.61, 73.78, 77.19, 80.02, 86.93]}
  - {name: MSCG-Net, quoted_only: true, quoted: [81.04, 85.70, 67.02, 68.25, 63.94, 86.25, 72.28, 73.19, 76.34, 70.76]}
  - {name: DANet, model: danet, quoted: [81.72, 82.10, 64.30, 63.70, 50.15, 84.56, 69.30, 68.40, 74.07, 80.60]}
  - {name: LANet, quoted_only: true, quoted: [84.97, 86.20, 68.48, 67.41, 65.68, 87.20, 72.03, 74.55, 77.85, 85.12]}
  - {name: CCANet, quoted_only: true, quoted: [81.12, 88.49, 70.36, 70.55, 51.86, 87.22, 71.72, 72.48, 78.06, 83.42]}
  - {name: ViT, quoted_only: true, quoted: [69.61, 76.46, 60.47, 64.93, 37.49, 80.53, 76.39, 61.79, 67.87, 75.47]}
  - name: UNetFormer
    quoted_only: true
    quoted: [85.00, 88.10, 71.33, 67.44, 70.04, 88.00, 73.49, 76.38, 79.18, 86.35]
  - name: Swin Transformer
    model: upernet-swin
    quoted: [76.61, 75.09, 64.36, 65.66, 46.46, 82.49, 67.01, 65.64, 70.57, 78.71]
  - name: Swin-UNet
    model: ssdt_baseline_vaihingen-256
    quoted: [84.24, 88.03, 69.09, 70.83, 68.73, 87.71, 72.87, 76.18, 78.67, 86.24]
  - {name: SSDT, quoted: [86.66, 87.70, 74.54, 72.18, 70.43, 89.73, 89.90, 78.30, 81.93, 75.13]}

- number: III
  title: Comparison
  config: ssdt_swin-t-r101_loveda-256
  protocol: all_classes
  kind: comparison
  quoted_split: unknown
  columns: [OA, mAcc, mIoU, FWIoU, mF1]
  rows:
  - {name: FCN, model: fcn, quoted: [67.75, 73.62, 57.04, 41.97, 56.49]}
  - {name: UNet, model: unet, quoted: [62.32, 67.40, 47.61, 39.12, 50.59]}
  - {name: SegNet, quoted_only: true, quoted: [61.36, 64.55, 48.80, 42.07, 47.20]}
  - {name: PSPNet, model: pspnet, quoted: [57.27, 43.93, 46.62, 32.40, 44.32]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [66.59, 63.67, 55.98, 43.47, 59.92]}
  - {name: LoG-CAN, quoted_only: true, quoted: [63.03, 74.98, 55.77, 38.68, 58.92]}
  - {name: MSCG-Net, quoted_only: true, quoted: [60.28, 52.03, 48.38, 37.17, 49.74]}
  - {name: DANet, model: danet, quoted: [51.90, 51.66, 39.34, 25.59, 47.95]}
  - {name: LANet, quoted_only: true, quoted: [62.11, 74.09, 51.05, 44.18, 51.38]}
  - {name: CCANet, quoted_only: true, quoted: [63.63, 67.07, 55.63, 31.40, 59.38]}
  - {name: ViT, quoted_only: true, quoted: [60.68, 46.97, 46.92, 36.94, 52.99]}
  - {name: Swin Transformer, model: upernet-swin, quoted: [51.41, 55.48, 42.74, 20.93, 48.08]}
  - {name: SSDT, quoted: [72.84, 76.72, 56.72, 46.42, 67.99]}

- number: IV
  title: Modules
  config: ssdt_swin-t-r101_vaihingen-256
  protocol: eroded_clutter_excluded
  note: >-
    The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
  columns: [impervious_surface, building, low_vegetation, tree, car, OA, mAcc, mIoU, FWIoU, mF1]
  rows:
  - name: Swin-UNet
    model: ssdt_baseline_vaihingen-256
    quoted: [84.24, 88.03, 69.09, 70.83, 68.73, 87.72, 72.87, 76.18, 78.67, 86.24]
  - name: SFE+SPE
    model: ssdt_sfe-spe_vaihingen-256
    quoted: [86.37, 89.35, 72.90, 68.67, 70.62, 88.88, 84.05, 77.58, 80.48, 82.27]
  - name: SD
    model: ssdt_sd_vaihingen-256
    quoted: [86.22, 90.48, 73.67, 68.98, 69.14, 89.33, 73.80, 77.70, 81.25, 87.17]
  - name: SD+SDT
    model: ssdt_sd-sdt_vaihingen-256
    quoted: [84.08, 87.76, 71.76, 72.36, 69.88, 88.60, 89.55, 77.17, 79.94, 75.42]
  - name: SFE+SPE+SD
    model: ssdt_sfe-spe-sd_vaihingen-256
    quoted: [84.46, 87.65, 70.97, 72.57, 70.50, 88.68, 80.30, 77.23, 80.19, 72.47]
  - {name: SSDT, quoted: [86.66, 87.70, 74.54, 72.18, 70.43, 89.73, 89.90, 78.30, 81.93, 75.13]}

- number: V
  title: Clustering
  config: ssdt_swin-t-r101_vaihingen-256
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: AGNES, set: [model.neck.clustering=agnes], quoted: [77.71]}
  - {name: Mini-batch K-means, set: [model.neck.clustering=minibatch_kmeans], quoted: [77.48]}
  - {name: K-means, quoted: [78.30]}

- number: V
  title: Clustering
  config: ssdt_swin-t-r101_potsdam-256
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: AGNES, set: [model.neck.clustering=agnes], quoted: [82.57]}
  - {name: Mini-batch K-means, set: [model.neck.clustering=minibatch_kmeans], quoted: [82.37]}
  - {name: K-means, quoted: [82.74]}

- number: VI
  title: Fusion
  config: ssdt_swin-t-r101_vaihingen-256
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: Addition, set: [model.decode_head.fusion=add], quoted: [77.00]}
  - {name: Matrix product, set: [model.decode_head.fusion=matmul], quoted: [76.41]}
  - {name: Concatenation, quoted: [78.30]}

- number: VI
  title: Fusion
  config: ssdt_swin-t-r101_potsdam-256
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: Addition, set: [model.decode_head.fusion=add], quoted: [82.32]}
  - {name: Matrix product, set: [model.decode_head.fusion=matmul], quoted: [82.07]}
  - {name: Concatenation, quoted: [82.74]}

- number: VII
  title: Cost
  config: ssdt_swin-t-r101_vaihingen-256
  kind: cost
  note: >-
    The paper's unit of parameters is read as 100 M, where it prints 10 M. Its times are from its own GPU.
  columns: [seconds, parameters]
  rows:
  - {name: FCN, model: fcn, quoted: [0.08, 19]}
  - {name: UNet, model: unet, quoted: [0.12, 17]}
  - {name: SegNet, quoted_only: true, quoted: [0.09, 29]}
  - {name: PSPNet, model: pspnet, quoted: [0.11, 28]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [0.12, 59]}
  - {name: LoG-CAN, quoted_only: true, quoted: [0.10, 31]}
  - {name: MSCG-Net, quoted_only: true, quoted: [0.11, 10]}
  - {name: DANet, model: danet, quoted: [0.11, 50]}
  - {name: LANet, quoted_only: true, quoted: [0.09, 24]}
  - {name: CCANet, quoted_only: true, quoted: [0.10, 59]}
  - {name: ViT, quoted_only: true, quoted: [0.14, 89]}
  - {name: UNetFormer, quoted_only: true, quoted: [0.09, 12]}
  - {name: Swin Transformer, model: upernet-swin, quoted: [0.11, 88]}
  - {name: Swin-UNet, model: ssdt_baseline_vaihingen-256, quoted: [0.08, 41]}
  - {name: SSDT, quoted: [0.18, 186]}
