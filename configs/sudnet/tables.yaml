# The paper's tables, for `mmrs reproduce sudnet`. Every figure is quoted. docs/reproducing.md describes this file.
paper: SUD-Net
tta: true

nano:
  sudnet_swin-t-baseline_potsdam-512:
    backbone: {with_mpfm: false}
    decode_head: &fcn {type: SceneFCNHead, in_channels: 16, in_index: -1, norm_cfg: {type: BN}}
  sudnet_swin-s-baseline_potsdam-512:
    backbone: {with_mpfm: false, swin: {depths: [2, 2, 6, 2]}}
    neck: {depths: [2, 4, 2]}
    decode_head: *fcn
  sudnet_swin-b-baseline_potsdam-512:
    backbone: {with_mpfm: false, swin: {depths: [2, 2, 6, 2], embed_dims: 24}}
    neck: {depths: [2, 4, 2], in_channels: [24, 48, 96, 192], num_heads: [8, 4, 2]}
    decode_head: {<<: *fcn, in_channels: 24}
  sudnet_swin-t-only_potsdam-512:
    backbone:
      _delete_: true
      type: SwinEncoder
      embed_dims: 16
      depths: [2, 2, 2, 2]
      num_heads: [1, 2, 4, 8]
      window_size: 8
      drop_path_rate: 0.0
      out_indices: [3]
    neck: null
    decode_head: {<<: *fcn, in_channels: 128}

tables:
- number: 1
  title: Comparison
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  kind: comparison
  oa_protocol: eroded_clutter_ignored
  per_class: F1
  note: >-
    ST-UNet's figures here are those of its own paper: IoUs on the full labels, which do not compare with the other
    rows.
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, mIoU, OA]
  rows:
  - {name: ERFNet, model: erfnet, quoted: [88.38, 92.38, 80.02, 78.34, 87.62, 85.35, 74.82, 87.08]}
  - {name: PSPNet, model: pspnet, quoted: [91.99, 95.49, 84.26, 87.79, 95.24, 90.95, 83.69, 91.34]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [91.21, 95.43, 85.46, 87.47, 94.47, 90.81, 83.39, 90.86]}
  - {name: UPerNet, model: upernet, quoted: [92.27, 95.89, 86.17, 87.48, 94.88, 91.34, 84.29, 91.63]}
  - {name: CCNet, model: ccnet, quoted: [92.15, 96.02, 85.39, 88.4, 95.64, 91.52, 84.63, 91.97]}
  - {name: STransFuse, quoted_only: true, quoted: [89.75, 93.92, 82.91, 83.61, 88.51, 82.08, 71.46, 86.71]}
  - name: ST-UNet
    model: stunet_r50-swin-t_potsdam-256
    quoted: [79.19, 86.63, 67.89, 66.37, 79.77, 86.13, 75.97, null]
  - {name: SUD-Net, quoted: [93.61, 96.98, 87.63, 88.7, 95.95, 92.57, 86.4, 92.98]}

- number: 2
  title: Modules
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  per_class: F1
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, mIoU, OA]
  rows:
  - name: '(a) Swin-T'
    model: sudnet_swin-t-only_potsdam-512
    quoted: [92.31, 96.42, 86.68, 88.23, 87.43, 90.21, 82.38, 92.07]
  - name: '(b) U-shaped'
    model: sudnet_swin-t-baseline_potsdam-512
    quoted: [92.65, 95.72, 86.73, 87.78, 93.81, 91.34, 84.25, 92.25]
  - name: '(c) With MPFM'
    model: sudnet_swin-t-baseline_potsdam-512
    set: [model.backbone.with_mpfm=True]
    quoted: [92.99, 96.04, 86.74, 88.13, 94.63, 91.7, 84.88, 92.39]
  - name: '(d) With DAPH'
    set: [model.backbone.with_mpfm=False]
    quoted: [93.38, 96.67, 87.52, 88.75, 95.37, 92.87, 85.97, 92.87]
  - {name: '(e) SUD-Net', quoted: [93.61, 96.98, 87.63, 88.7, 95.95, 92.57, 86.4, 92.98]}

- number: 3
  title: Modules
  config: sudnet_swin-t_vaihingen-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  per_class: F1
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, mIoU, OA]
  rows:
  - name: '(a) Swin-T'
    model: sudnet_swin-t-only_potsdam-512
    quoted: [90.7, 94.99, 82.28, 88.41, 67.18, 84.71, 74.63, 89.56]
  - name: '(b) U-shaped'
    model: sudnet_swin-t-baseline_potsdam-512
    quoted: [91.99, 95.27, 81.63, 88.32, 84.77, 88.4, 79.55, 90.06]
  - name: '(c) With MPFM'
    model: sudnet_swin-t-baseline_potsdam-512
    set: [model.backbone.with_mpfm=True]
    quoted: [92.14, 95.25, 82.98, 88.78, 84.18, 88.67, 79.95, 90.42]
  - name: '(d) With DAPH'
    set: [model.backbone.with_mpfm=False]
    quoted: [92.29, 95.55, 83.21, 89.09, 86.35, 89.3, 80.94, 90.73]
  - {name: '(e) SUD-Net', quoted: [92.89, 95.73, 83.51, 88.96, 86.36, 89.49, 81.26, 90.95]}

- number: 4
  title: Skip connections
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  columns: [mF1, mIoU, OA]
  rows:
  - {name: Added, model: sudnet_swin-t-baseline_potsdam-512, set: [model.neck.skip=add], quoted: [91.11, 84.07, 92.09]}
  - {name: Concatenated, model: sudnet_swin-t-baseline_potsdam-512, quoted: [91.34, 84.25, 92.25]}

- number: 5
  title: Crop size
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  columns: [mF1, mIoU, OA, GMAC]
  rows:
  - {name: '128 px', model: sudnet_swin-t-baseline_potsdam-512, crop_size: 128, quoted: [87.94, 78.65, 88.9, 9.55]}
  - {name: '256 px', model: sudnet_swin-t-baseline_potsdam-512, crop_size: 256, quoted: [90.33, 82.55, 91.22, 37.08]}
  - {name: '512 px', model: sudnet_swin-t-baseline_potsdam-512, quoted: [91.34, 84.25, 92.25, 143.68]}

- number: 6
  title: Size
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  columns: [mF1, mIoU, OA, parameters]
  rows:
  - {name: T, model: sudnet_swin-t-baseline_potsdam-512, quoted: [91.34, 84.25, 92.25, 74.68]}
  - {name: S, model: sudnet_swin-s-baseline_potsdam-512, quoted: [92.55, 86.35, 93.16, 106.66]}
  - {name: B, model: sudnet_swin-b-baseline_potsdam-512, quoted: [92.57, 86.38, 93.09, 165.70]}

- number: pairing
  title: The order of the ResNet stages
  config: sudnet_swin-t_potsdam-512
  protocol: eroded_clutter_excluded
  oa_protocol: eroded_clutter_ignored
  per_class: F1
  note: >-
    This table is ours. The paper tries only the reversed order.
  columns: [impervious_surface, building, low_vegetation, tree, car, mF1, mIoU, OA]
  rows:
  - {name: Reversed, quoted: [93.61, 96.98, 87.63, 88.7, 95.95, 92.57, 86.4, 92.98]}
  - {name: In order, set: [model.backbone.reversed_pairing=False]}
