# The paper's tables, for `mmrs reproduce scsm`. Every figure is quoted. docs/reproducing.md describes this file.
paper: SCSM

nano:
  scsm_r50-base_loveda-512:
    decode_head: {type: SceneFCNHead, in_index: [0, 1, 2, 3], input_transform: resize_concat, norm_cfg: {type: BN}}
  scsm_hr32_potsdam-512:
    backbone:
      _delete_: true
      type: HRNet
      extra:
        stage1: {num_modules: 1, num_branches: 1, block: BOTTLENECK, num_blocks: [1], num_channels: [16]}
        stage2: {num_modules: 1, num_branches: 2, block: BASIC, num_blocks: [1, 1], num_channels: [16, 32]}
        stage3: {num_modules: 1, num_branches: 3, block: BASIC, num_blocks: [1, 1, 1], num_channels: [16, 32, 64]}
        stage4:
          {num_modules: 1, num_branches: 4, block: BASIC, num_blocks: [1, 1, 1, 1], num_channels: [16, 32, 64, 128]}
    decode_head: {fusion_kernel: 3}

tables:
- number: 1
  title: Comparison
  config: scsm_r50_loveda-512
  protocol: all_classes
  kind: comparison
  quoted_split: test
  note: >-
    The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
    fits HRNet-W32.
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - {name: PSPNet, model: pspnet, quoted: [44.4, 52.1, 53.5, 76.5, 9.7, 44.1, 57.9, 48.3]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [43.0, 50.9, 52.0, 74.4, 10.4, 44.2, 58.5, 47.6]}
  - {name: DANet, model: danet, quoted: [44.8, 55.5, 53.0, 75.5, 17.6, 45.1, 60.1, 50.2]}
  - {name: Semantic FPN, model: semantic-fpn, quoted: [42.9, 51.5, 53.4, 74.7, 11.2, 44.6, 58.7, 48.2]}
  - {name: FarSeg, quoted_only: true, quoted: [43.1, 51.5, 53.9, 76.6, 9.8, 43.3, 58.9, 48.2]}
  - {name: OCRNet, model: ocrnet, quoted: [44.2, 55.1, 53.5, 74.3, 18.5, 43.0, 60.5, 49.9]}
  - {name: LANet, quoted_only: true, quoted: [40.0, 50.6, 51.1, 78.0, 13.0, 43.2, 56.9, 47.6]}
  - {name: ISNet, quoted_only: true, quoted: [44.4, 57.4, 58.0, 77.5, 21.8, 43.9, 60.6, 51.9]}
  - {name: Segmenter, model: segmenter, quoted: [38.0, 50.7, 48.7, 77.4, 13.3, 43.5, 58.2, 47.1]}
  - {name: Swin-UPerNet, model: upernet-swin, quoted: [43.3, 54.3, 54.3, 78.7, 14.9, 45.3, 59.6, 50.0]}
  - {name: MANet, quoted_only: true, quoted: [38.7, 51.7, 42.6, 72.0, 15.3, 42.1, 57.7, 45.7]}
  - {name: FLANet, quoted_only: true, quoted: [44.6, 51.8, 53.0, 74.1, 15.8, 45.8, 57.6, 49.0]}
  - {name: ConvNeXt, quoted_only: true, quoted: [46.9, 53.5, 56.8, 76.1, 15.9, 47.5, 61.8, 51.2]}
  - {name: PoolFormer, quoted_only: true, quoted: [45.8, 57.1, 53.3, 80.7, 19.8, 45.6, 64.5, 52.4]}
  - {name: BiFormer, quoted_only: true, quoted: [43.6, 55.3, 55.9, 79.5, 16.9, 45.4, 61.5, 51.2]}
  - {name: EfficientViT, quoted_only: true, quoted: [42.9, 51.0, 52.8, 75.7, 4.3, 42.0, 61.2, 47.1]}
  - {name: DDP, quoted_only: true, quoted: [46.2, 57.2, 58.2, 80.3, 14.9, 46.5, 64.3, 52.5]}
  - {name: LOGCAN++, quoted_only: true, quoted: [47.4, 58.4, 56.5, 80.1, 18.4, 47.9, 64.8, 53.4]}
  - {name: SCSM (ResNet-50), quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}
  - {name: SCSM (HRNet-W32), model: scsm_hr32_potsdam-512, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}

- number: 2
  title: Comparison
  config: scsm_r50_vaihingen-512
  protocol: eroded_clutter_excluded
  kind: comparison
  note: >-
    The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
    fits HRNet-W32.
  columns: [mF1, mIoU, OA]
  rows:
  - {name: PSPNet, model: pspnet, quoted: [86.47, 76.78, 89.36]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [86.77, 77.13, 89.12]}
  - {name: DANet, model: danet, quoted: [86.88, 77.32, 89.47]}
  - {name: Semantic FPN, model: semantic-fpn, quoted: [87.58, 77.94, 89.86]}
  - {name: FarSeg, quoted_only: true, quoted: [87.88, 79.14, 89.57]}
  - {name: OCRNet, model: ocrnet, quoted: [89.22, 81.71, 90.47]}
  - {name: LANet, quoted_only: true, quoted: [88.09, 79.28, 89.83]}
  - {name: ISNet, quoted_only: true, quoted: [90.19, 82.36, 90.52]}
  - {name: Segmenter, model: segmenter, quoted: [88.23, 79.44, 89.93]}
  - {name: Swin-UPerNet, model: upernet-swin, quoted: [89.9, 81.8, 91.0]}
  - {name: MANet, quoted_only: true, quoted: [90.41, 82.71, 90.96]}
  - {name: FLANet, quoted_only: true, quoted: [87.44, 78.08, 89.60]}
  - {name: ConvNeXt, quoted_only: true, quoted: [90.50, 82.87, 91.36]}
  - {name: PoolFormer, quoted_only: true, quoted: [89.59, 81.35, 90.30]}
  - {name: BiFormer, quoted_only: true, quoted: [89.65, 81.50, 90.63]}
  - {name: EfficientViT, quoted_only: true, quoted: [87.56, 80.52, 89.41]}
  - {name: DDP, quoted_only: true, quoted: [90.23, 82.56, 91.13]}
  - {name: LOGCAN++, quoted_only: true, quoted: [90.87, 83.89, 91.85]}
  - {name: SCSM (ResNet-50), quoted: [91.59, 84.68, 92.22]}
  - {name: SCSM (HRNet-W32), model: scsm_hr32_potsdam-512, quoted: [91.59, 84.68, 92.22]}

- number: 2
  title: Comparison
  config: scsm_r50_potsdam-512
  protocol: eroded_clutter_excluded
  kind: comparison
  note: >-
    The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
    fits HRNet-W32.
  columns: [mF1, mIoU, OA]
  rows:
  - {name: PSPNet, model: pspnet, quoted: [89.98, 81.99, 90.14]}
  - {name: DeepLabv3+, model: deeplabv3plus, quoted: [90.86, 84.24, 89.18]}
  - {name: DANet, model: danet, quoted: [89.60, 81.40, 89.73]}
  - {name: Semantic FPN, model: semantic-fpn, quoted: [91.53, 84.57, 90.16]}
  - {name: FarSeg, quoted_only: true, quoted: [91.21, 84.36, 89.87]}
  - {name: OCRNet, model: ocrnet, quoted: [92.25, 86.14, 90.03]}
  - {name: LANet, quoted_only: true, quoted: [91.95, 85.15, 90.84]}
  - {name: ISNet, quoted_only: true, quoted: [92.67, 86.58, 91.27]}
  - {name: Segmenter, model: segmenter, quoted: [92.27, 86.48, 91.04]}
  - {name: Swin-UPerNet, model: upernet-swin, quoted: [92.24, 86.37, 90.98]}
  - {name: MANet, quoted_only: true, quoted: [92.90, 86.95, 91.32]}
  - {name: FLANet, quoted_only: true, quoted: [93.12, 87.50, 91.87]}
  - {name: ConvNeXt, quoted_only: true, quoted: [93.03, 87.17, 91.66]}
  - {name: PoolFormer, quoted_only: true, quoted: [92.62, 86.45, 91.12]}
  - {name: BiFormer, quoted_only: true, quoted: [91.47, 84.51, 90.17]}
  - {name: EfficientViT, quoted_only: true, quoted: [90.11, 84.23, 89.61]}
  - {name: DDP, quoted_only: true, quoted: [93.05, 87.41, 91.76]}
  - {name: LOGCAN++, quoted_only: true, quoted: [93.11, 87.57, 91.48]}
  - {name: SCSM (ResNet-50), quoted: [93.60, 87.79, 92.13]}
  - {name: SCSM (HRNet-W32), model: scsm_hr32_potsdam-512, quoted: [93.60, 87.79, 92.13]}

- number: isaid
  title: Comparison
  config: scsm_r50_isaid-896
  protocol: background_excluded
  kind: comparison
  note: >-
    The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
    fits HRNet-W32. The mIoUs of all rows but PFNet, LOGCAN++ and SCSM are 2 to 4 points over the mean of their 15
    classes, as if they counted the background, which ours do not.
  columns: [ship, storage_tank, baseball_diamond, tennis_court, basketball_court, ground_track_field, bridge,
    large_vehicle, small_vehicle, helicopter, swimming_pool, roundabout, soccer_field, plane, harbor, mIoU]
  rows:
  - name: FCN-8s
    quoted_only: true
    quoted: [51.7, 22.9, 26.4, 74.8, 30.2, 27.8, 8.1, 49.3, 37.0, 0, 30.7, 51.9, 52.0, 62.9, 42.0, 41.6]
  - name: SPGNet
    quoted_only: true
    quoted: [53.1, 43.3, 59.1, 74.7, 48.5, 43.7, 11.4, 52.8, 31.0, 4.4, 39.4, 33.7, 59.9, 45.3, 45.8, 46.5]
  - name: DenseASPP
    quoted_only: true
    quoted: [61.1, 50.0, 67.5, 86.0, 56.5, 52.2, 29.6, 57.1, 38.4, 0, 43.2, 64.8, 74.1, 78.1, 51.0, 56.8]
  - name: NonLocal
    model: nonlocal
    quoted: [63.4, 48.0, 49.5, 86.4, 62.7, 50.0, 35.0, 57.7, 43.4, 31.6, 44.9, 67.4, 71.0, 80.0, 51.5, 58.8]
  - name: DeepLabv3
    model: deeplabv3
    quoted: [59.7, 50.4, 76.9, 84.2, 57.9, 59.5, 32.8, 54.8, 33.7, 31.2, 44.7, 66.0, 72.1, 75.8, 45.6, 59.0]
  - name: Semantic FPN
    model: semantic-fpn
    quoted: [63.6, 59.4, 71.7, 86.6, 57.7, 51.6, 33.9, 59.1, 45.1, 0, 46.4, 68.7, 73.5, 80.8, 51.2, 59.3]
  - name: DANet
    model: danet
    quoted: [63.9, 46.2, 73.7, 85.7, 57.9, 48.2, 33.5, 57.9, 43.2, 36.1, 45.7, 67.2, 69.2, 80.4, 52.3, 60.0]
  - name: RefineNet
    quoted_only: true
    quoted: [63.8, 58.5, 72.3, 85.2, 61.0, 52.7, 32.6, 58.2, 42.3, 22.9, 43.4, 65.6, 74.4, 79.8, 51.1, 60.2]
  - name: PSPNet
    model: pspnet
    quoted: [65.2, 52.1, 75.7, 85.5, 61.1, 60.1, 32.4, 58.0, 42.9, 10.8, 46.7, 68.6, 71.9, 79.5, 54.2, 60.2]
  - name: UNet
    model: unet
    quoted: [63.7, 52.5, 67.1, 87.1, 57.6, 49.5, 33.9, 59.2, 47.8, 29.9, 42.2, 70.2, 69.5, 82.0, 54.6, 60.4]
  - name: CCNet
    model: ccnet
    quoted: [64.7, 52.8, 65.0, 86.6, 61.4, 49.8, 34.6, 57.8, 43.3, 35.7, 44.6, 67.7, 70.0, 80.6, 53.0, 60.4]
  - name: DNLNet
    model: dnlnet
    quoted: [63.7, 52.2, 72.6, 86.6, 61.7, 54.1, 34.2, 56.8, 42.7, 36.8, 43.4, 68.2, 71.3, 79.9, 50.7, 60.8]
  - name: GCNet
    model: gcnet
    quoted: [64.9, 49.8, 72.4, 85.8, 59.3, 51.1, 34.1, 58.3, 43.5, 34.9, 46.7, 68.8, 72.6, 80.8, 53.2, 60.9]
  - name: OCNet
    quoted_only: true
    quoted: [65.2, 48.3, 71.8, 87.0, 57.2, 55.9, 31.2, 59.5, 43.5, 34.9, 47.9, 70.2, 72.8, 80.9, 50.6, 61.0]
  - name: EMANet
    model: emanet
    quoted: [65.3, 52.8, 72.2, 86.0, 62.8, 49.0, 34.9, 57.6, 43.1, 38.6, 46.0, 69.2, 69.3, 80.7, 52.8, 61.2]
  - name: DeepLabv3+
    model: deeplabv3plus
    quoted: [63.7, 58.4, 75.6, 86.5, 59.9, 58.6, 34.9, 59.1, 43.9, 27.9, 48.2, 68.7, 74.5, 80.3, 51.9, 61.9]
  - name: HRNet
    model: hrnet
    quoted: [67.2, 64.4, 78.2, 87.6, 60.9, 57.5, 34.8, 59.9, 47.7, 15.9, 48.9, 68.2, 74.5, 82.3, 57.0, 62.7]
  - name: UPerNet
    model: upernet
    quoted: [65.9, 59.0, 75.7, 87.1, 61.6, 58.5, 36.1, 60.0, 45.7, 33.6, 49.5, 70.6, 73.5, 81.7, 54.4, 63.2]
  - name: SFNet
    quoted_only: true
    quoted: [69.2, 68.3, 77.5, 87.5, 59.4, 55.1, 29.7, 60.3, 46.8, 29.3, 50.8, 71.0, 72.7, 82.9, 53.4, 63.3]
  - name: FarSeg
    quoted_only: true
    quoted: [65.3, 61.8, 77.7, 86.3, 62.0, 56.7, 36.7, 60.5, 46.3, 35.8, 51.2, 71.3, 72.5, 82.0, 53.9, 63.7]
  - name: PFNet
    quoted_only: true
    quoted: [70.3, 74.7, 77.8, 87.7, 62.2, 59.5, 45.2, 64.6, 50.2, 37.9, 50.1, 71.7, 75.4, 85.0, 59.3, 64.8]
  - name: FarSeg++
    quoted_only: true
    quoted: [67.6, 59.8, 75.0, 88.9, 66.7, 57.8, 40.1, 64.4, 51.6, 38.5, 52.0, 73.2, 74.3, 84.9, 57.0, 65.7]
  - name: LOGCAN++
    quoted_only: true
    quoted: [68.4, 70.2, 78.8, 87.6, 66.3, 61.1, 44.3, 63.2, 50.8, 38.9, 52.9, 74.3, 74.7, 84.3, 59.1, 65.0]
  - name: SCSM (ResNet-50)
    quoted: [71.4, 72.3, 80.3, 89.2, 68.8, 62.6, 45.3, 66.7, 52.4, 40.8, 53.9, 73.9, 78.7, 86.6, 60.6, 66.9]
  - name: SCSM (HRNet-W32)
    model: scsm_hr32_potsdam-512
    quoted: [71.4, 72.3, 80.3, 89.2, 68.8, 62.6, 45.3, 66.7, 52.4, 40.8, 53.9, 73.9, 78.7, 86.6, 60.6, 66.9]

- number: 3
  title: DCT frequencies
  nano_set: [model.decode_head.channels=64]  # 32 frequencies need a key of 32 channels
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - name: '1 frequency'
    set: [model.decode_head.frequencies=1]
    quoted: [47.3, 58.1, 57.0, 81.3, 14.8, 46.3, 65.3, 52.9]
  - name: '4 frequencies'
    set: [model.decode_head.frequencies=4]
    quoted: [47.2, 58.6, 58.6, 80.6, 19.2, 46.5, 64.5, 53.6]
  - name: '8 frequencies'
    set: [model.decode_head.frequencies=8]
    quoted: [47.1, 59.8, 56.5, 81.4, 19.3, 46.5, 65.5, 53.7]
  - {name: '16 frequencies', quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}
  - name: '32 frequencies'
    set: [model.decode_head.frequencies=32]
    quoted: [47.3, 59.6, 59.3, 80.9, 17.3, 47.1, 63.9, 53.6]

- number: 3
  title: DCT frequencies
  nano_set: [model.decode_head.channels=64]  # 32 frequencies need a key of 32 channels
  config: scsm_r50_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: '1 frequency', set: [model.decode_head.frequencies=1], quoted: [82.88]}
  - {name: '4 frequencies', set: [model.decode_head.frequencies=4], quoted: [83.36]}
  - {name: '8 frequencies', set: [model.decode_head.frequencies=8], quoted: [84.27]}
  - {name: '16 frequencies', quoted: [84.68]}
  - {name: '32 frequencies', set: [model.decode_head.frequencies=32], quoted: [84.16]}

- number: 4
  title: Block size
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - {name: Blocks of 7, set: [model.decode_head.block_size=7], quoted: [45.7, 57.4, 58.1, 79.7, 16.7, 45.2, 62.1, 52.1]}
  - name: Blocks of 14
    set: [model.decode_head.block_size=14]
    quoted: [46.2, 59.5, 56.3, 81.1, 16.1, 46.8, 64.5, 52.9]
  - {name: Blocks of 21, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}
  - name: Blocks of 28
    set: [model.decode_head.block_size=28]
    quoted: [47.1, 59.7, 58.1, 80.9, 17.3, 47.6, 64.6, 53.6]

- number: 4
  title: Block size
  config: scsm_r50_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: Blocks of 7, set: [model.decode_head.block_size=7], quoted: [83.21]}
  - {name: Blocks of 14, set: [model.decode_head.block_size=14], quoted: [84.37]}
  - {name: Blocks of 21, quoted: [84.68]}
  - {name: Blocks of 28, set: [model.decode_head.block_size=28], quoted: [83.57]}

- number: 6
  title: Rotation angles
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - name: Identical angles
    set: [model.decode_head.identical_angles=True]
    quoted: [47.3, 58.6, 58.7, 81.4, 18.8, 46.3, 62.8, 53.4]
  - {name: Different angles, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}

- number: 6
  title: Rotation angles
  config: scsm_r50_vaihingen-512
  protocol: eroded_clutter_excluded
  columns: [mIoU]
  rows:
  - {name: Identical angles, set: [model.decode_head.identical_angles=True], quoted: [83.27]}
  - {name: Different angles, quoted: [84.68]}

- number: 7
  title: Cost of the head
  config: scsm_r50_loveda-512
  kind: cost
  head_at: 1024
  note: >-
    Heads alone, on the backbone's 2048 x 128 x 128 map. That size is our reading: it gives the paper's count for its
    own head.
  columns: [parameters, GMAC, memory]
  rows:
  - {name: PPM, model: pspnet, quoted: [23.1, 309.5, 257]}
  - {name: ASPP, model: deeplabv3, quoted: [15.1, 503.0, 284]}
  - {name: DAB, model: danet, quoted: [23.9, 392.2, 1546]}
  - {name: OCR, model: ocrnet, quoted: [10.5, 354.0, 202]}
  - {name: PAM+AEM, quoted_only: true, quoted: [10.4, 157.6, 489]}
  - {name: ILCM+SLCM, quoted_only: true, quoted: [11.0, 180.6, 638]}
  - {name: FLA, quoted_only: true, quoted: [11.5, 154.9, 645]}
  - {name: SMG+SCA, quoted: [2.4, 40.5, 135]}

- number: 8
  title: Modules
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - {name: Base, model: scsm_r50-base_loveda-512, quoted: [43.8, 57.8, 52.5, 77.5, 21.0, 46.8, 56.7, 50.8]}
  - name: Base+GA
    set: [model.decode_head.masks=None, model.decode_head.frequencies=0, model.decode_head.position=None]
    quoted: [46.0, 55.5, 59.5, 79.6, 16.8, 46.8, 61.6, 52.2]
  - {name: Base+SCA, set: [model.decode_head.masks=None], quoted: [47.7, 59.7, 56.7, 80.9, 18.3, 47.4, 65.9, 53.8]}
  - name: Base+SMG(G+G)+GA
    set: [model.decode_head.masks=global, model.decode_head.frequencies=0, model.decode_head.position=None]
    quoted: [47.1, 59.8, 56.5, 81.1, 19.5, 48.2, 64.5, 53.8]
  - name: Base+SMG(G+L)+GA
    set: [model.decode_head.frequencies=0, model.decode_head.position=None]
    quoted: [47.1, 60.3, 55.9, 81.1, 21.7, 47.2, 65.9, 54.2]
  - name: Base+SMG(G+G)+SCA
    set: [model.decode_head.masks=global]
    quoted: [47.2, 60.5, 56.7, 81.0, 20.8, 48.0, 65.7, 54.3]
  - {name: SCSM, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}

- number: 9
  title: Position codes
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - {name: RoPE+, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}
  - name: No position code
    set: [model.decode_head.position=None]
    quoted: [47.3, 59.3, 57.4, 80.3, 19.1, 46.9, 66.4, 53.8]
  - name: Sinusoidal
    set: [model.decode_head.position=sinusoidal]
    quoted: [47.0, 58.8, 57.1, 80.4, 17.2, 47.2, 66.4, 53.4]
  - {name: CPVT, set: [model.decode_head.position=cpvt], quoted: [47.9, 60.2, 58.1, 80.3, 19.5, 46.9, 67.0, 54.3]}

- number: 10
  title: The first classification's loss
  config: scsm_r50_loveda-512
  protocol: all_classes
  quoted_split: test
  columns: [background, building, road, water, barren, forest, agriculture, mIoU]
  rows:
  - name: Weight 0.4
    set: [model.decode_head.pre_loss_weight=0.4]
    quoted: [47.3, 56.1, 57.8, 78.9, 18.2, 44.8, 64.6, 52.5]
  - {name: Weight 0.8, quoted: [48.3, 60.4, 58.4, 80.7, 19.6, 47.6, 67.2, 54.6]}
  - name: Weight 1.0
    set: [model.decode_head.pre_loss_weight=1.0]
    quoted: [48.1, 59.9, 58.1, 80.3, 19.3, 47.7, 66.6, 54.3]
