# Every score is quoted from the paper, and has not been reproduced. There are no Weights, since mmrs publishes none.
# The sources are tables.yaml and ../papers.bib. A test checks this file against them, and prints what it should hold.
Collections:
- Name: SSDT
  License: Apache License 2.0
  Metadata:
    Training Data:
    - Dubai
    - LoveDA
    - Potsdam
    - Vaihingen
  Paper:
    Title: 'SSDT: Scale-Separation Semantic Decoupled Transformer for Semantic Segmentation of Remote Sensing Images'
    URL: https://doi.org/10.1109/JSTARS.2024.3383066
  README: configs/ssdt/README.md
  Frameworks:
  - PyTorch
Models:
- Name: ssdt_baseline_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_baseline_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 76.18
      mF1: 86.24
      OA: 87.71
    Quoted from: The paper (table II in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_nano_dubai-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_nano_dubai-256.py
  Metadata:
    Training Data: Dubai
- Name: ssdt_sd-sdt_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_sd-sdt_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 77.17
      mF1: 75.42
      OA: 88.6
    Quoted from: The paper (table IV in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_sd_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_sd_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 77.7
      mF1: 87.17
      OA: 89.33
    Quoted from: The paper (table IV in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_sfe-spe-sd_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_sfe-spe-sd_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 77.23
      mF1: 72.47
      OA: 88.68
    Quoted from: The paper (table IV in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_sfe-spe_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_sfe-spe_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 77.58
      mF1: 82.27
      OA: 88.88
    Quoted from: The paper (table IV in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_swin-t-r101_loveda-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_swin-t-r101_loveda-256.py
  Metadata:
    Training Data: LoveDA
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: LoveDA
    Metrics:
      mIoU: 56.72
      mF1: 67.99
      OA: 72.84
    Quoted from: The paper (table III in tables.yaml)
    Probable protocol: all_classes
    Split: unknown
- Name: ssdt_swin-t-r101_potsdam-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_swin-t-r101_potsdam-256.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 82.75
      mF1: 74.78
      OA: 88.45
    Quoted from: The paper (table I in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
- Name: ssdt_swin-t-r101_vaihingen-256
  In Collection: SSDT
  Config: configs/ssdt/ssdt_swin-t-r101_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 78.3
      mF1: 75.13
      OA: 89.73
    Quoted from: The paper (table II in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper's mAcc and mF1 do not fit its IoUs (some mF1 are below their mIoU), so compare by mIoU and OA.
