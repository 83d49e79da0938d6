# The paper's tables, for `mmrs reproduce stunet`. Every figure is quoted. docs/reproducing.md describes this file.
paper: ST-UNet

tables:
- number: I
  title: The two encoders
  config: stunet_r50-swin-t_vaihingen-256
  protocol: full_clutter_ignored
  columns: [mIoU, mF1]
  rows:
  - {name: UNet, set: [model.backbone.fusion=None], quoted: [66.35, 79.13]}
  - name: Add-LS
    set: [model.backbone.fusion=add_last, model.backbone.with_sim=False, model.backbone.with_fcm=False]
    quoted: [67.05, 79.82]
  - name: Add-ES
    set: [model.backbone.fusion=add_each, model.backbone.with_sim=False, model.backbone.with_fcm=False]
    quoted: [67.32, 79.94]

- number: II
  title: Modules
  config: stunet_r50-swin-t_vaihingen-256
  protocol: full_clutter_ignored
  columns: [impervious_surface, building, low_vegetation, tree, car, mIoU, mF1]
  rows:
  - name: STransU
    set: [model.backbone.fusion=add_each, model.backbone.with_sim=False, model.backbone.with_fcm=False]
    quoted: [74.44, 81.24, 55.86, 72.05, 53.00, 67.32, 79.94]
  - name: STransU+RAM
    set: [model.backbone.with_sim=False, model.backbone.with_fcm=False]
    quoted: [75.07, 81.64, 57.98, 71.42, 53.50, 67.92, 80.42]
  - name: STransU+SIM
    set: [model.backbone.fusion=add_each, model.backbone.with_fcm=False]
    quoted: [74.34, 81.32, 56.50, 72.48, 57.53, 68.43, 80.85]
  - name: STransU+FCM
    set: [model.backbone.fusion=add_each, model.backbone.with_sim=False]
    quoted: [75.20, 82.03, 56.14, 72.07, 57.71, 68.63, 80.97]
  - name: STransU+RAM+SIM
    set: [model.backbone.with_fcm=False]
    quoted: [76.03, 83.11, 57.21, 72.68, 59.94, 69.79, 81.81]
  - name: STransU+SIM+FCM
    set: [model.backbone.fusion=add_each]
    quoted: [75.87, 82.50, 57.74, 72.69, 58.46, 69.45, 81.57]
  - name: STransU+RAM+FCM
    set: [model.backbone.with_sim=False]
    quoted: [76.02, 82.98, 56.90, 72.03, 61.18, 69.82, 81.85]
  - {name: ST-UNet, quoted: [76.36, 82.98, 57.79, 72.53, 61.48, 70.23, 82.15]}

- number: III
  title: Comparison
  config: stunet_r50-swin-t_vaihingen-256
  protocol: full_clutter_ignored
  kind: comparison
  columns: [impervious_surface, building, low_vegetation, tree, car, mIoU, mF1]
  rows:
  - {name: FCN, model: fcn, quoted: [73.22, 78.97, 54.80, 70.38, 39.92, 63.46, 76.65]}
  - {name: UNet, set: [model.backbone.fusion=None], quoted: [72.91, 81.68, 57.23, 71.63, 48.29, 66.35, 79.13]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [74.85, 83.01, 56.09, 71.54, 50.30, 67.16, 79.71]}
  - {name: UPerNet, model: upernet, quoted: [73.45, 81.50, 55.65, 71.31, 47.26, 65.84, 78.69]}
  - {name: DANet, model: danet, quoted: [73.54, 81.40, 56.88, 71.21, 42.68, 65.14, 78.00]}
  - {name: TransUNet, quoted_only: true, quoted: [73.27, 81.01, 55.07, 71.08, 55.13, 67.11, 79.86]}
  - {name: Swin-UNet, model: ssdt_baseline_vaihingen-256, quoted: [69.31, 73.37, 49.48, 67.12, 30.78, 58.01, 72.02]}
  - {name: ST-UNet, quoted: [76.36, 82.98, 57.79, 72.53, 61.48, 70.23, 82.15]}

- number: IV
  title: Comparison
  config: stunet_r50-swin-t_potsdam-256
  protocol: full_clutter_ignored
  kind: comparison
  columns: [impervious_surface, building, low_vegetation, tree, car, mIoU, mF1]
  rows:
  - {name: FCN, model: fcn, quoted: [77.41, 83.52, 66.10, 63.19, 74.34, 72.91, 84.12]}
  - {name: UNet, set: [model.backbone.fusion=None], quoted: [77.10, 82.83, 64.59, 65.44, 76.16, 73.22, 84.35]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [79.01, 84.76, 67.53, 63.05, 78.05, 74.48, 85.13]}
  - {name: UPerNet, model: upernet, quoted: [76.95, 83.93, 65.65, 60.40, 76.57, 72.70, 83.91]}
  - {name: DANet, model: danet, quoted: [77.35, 83.45, 66.46, 63.47, 75.28, 73.20, 84.32]}
  - {name: TransUNet, quoted_only: true, quoted: [78.61, 85.60, 67.16, 64.10, 79.33, 74.96, 85.44]}
  - {name: Swin-UNet, model: ssdt_baseline_vaihingen-256, quoted: [71.45, 75.02, 59.03, 50.96, 71.15, 65.52, 78.79]}
  - {name: ST-UNet, quoted: [79.19, 86.63, 67.89, 66.37, 79.77, 75.97, 86.13]}

- number: V
  title: Cost
  config: stunet_r50-swin-t_vaihingen-256
  kind: cost
  note: >-
    The paper counts parameters in units of 2^20, and its own network's count includes layers that are never called. Its
    speeds are an RTX 2080 Ti's.
  columns: [parameters, images/s]
  rows:
  - {name: FCN, model: fcn, quoted: [22.70, 380]}
  - {name: UNet, set: [model.backbone.fusion=None], quoted: [25.13, 219]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [38.48, 70]}
  - {name: UPerNet, model: upernet, quoted: [102.13, 59]}
  - {name: DANet, model: danet, quoted: [45.36, 108]}
  - {name: TransUNet, quoted_only: true, quoted: [100.44, 35]}
  - {name: Swin-UNet, model: ssdt_baseline_vaihingen-256, quoted: [25.89, 57]}
  - {name: ST-UNet, quoted: [160.97, 7]}

- number: fig11
  title: Losses
  config: stunet_r50-swin-t_vaihingen-256
  protocol: full_clutter_ignored
  note: >-
    The paper gives this one as a chart.
  columns: [mIoU, mF1]
  rows:
  - {name: Cross-entropy, set: [model.decode_head.loss_decode.1.loss_weight=0]}
  - {name: Dice, set: [model.decode_head.loss_decode.0.loss_weight=0]}
  - {name: Both, quoted: [70.23, 82.15]}
