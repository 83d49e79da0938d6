# Every score is quoted from the paper, and has not been reproduced. There are no Weights, since mmrs publishes none.
# The sources are tables.yaml and ../papers.bib. A test checks this file against them, and prints what it should hold.
Collections:
- Name: SUD-Net
  License: Apache License 2.0
  Metadata:
    Training Data:
    - Dubai
    - LoveDA
    - Potsdam
    - Vaihingen
  Paper:
    Title: Transformer-Based Model with Dynamic Attention Pyramid Head for Semantic Segmentation of VHR Remote Sensing
      Imagery
    URL: https://doi.org/10.3390/e24111619
  README: configs/sudnet/README.md
  Frameworks:
  - PyTorch
Models:
- Name: sudnet_demo_potsdam-128
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_demo_potsdam-128.py
  Metadata:
    Training Data: Potsdam
- Name: sudnet_nano_dubai-256
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_nano_dubai-256.py
  Metadata:
    Training Data: Dubai
- Name: sudnet_swin-b-baseline_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-b-baseline_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 86.38
      mF1: 92.57
      OA: 93.09
    Quoted from: The paper (table 6 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: sudnet_swin-b_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-b_potsdam-512.py
  Metadata:
    Training Data: Potsdam
- Name: sudnet_swin-s-baseline_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-s-baseline_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 86.35
      mF1: 92.55
      OA: 93.16
    Quoted from: The paper (table 6 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: sudnet_swin-s_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-s_potsdam-512.py
  Metadata:
    Training Data: Potsdam
- Name: sudnet_swin-t-baseline_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-t-baseline_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 84.25
      mF1: 91.34
      OA: 92.25
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: sudnet_swin-t-only_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-t-only_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 82.38
      mF1: 90.21
      OA: 92.07
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: sudnet_swin-t_loveda-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-t_loveda-512.py
  Metadata:
    Training Data: LoveDA
- Name: sudnet_swin-t_potsdam-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-t_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 86.4
      mF1: 92.57
      OA: 92.98
    Quoted from: The paper (table 1 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: 'ST-UNet''s figures here are those of its own paper: IoUs on the full labels, which do not compare with the
      other rows.'
- Name: sudnet_swin-t_vaihingen-512
  In Collection: SUD-Net
  Config: configs/sudnet/sudnet_swin-t_vaihingen-512.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 81.26
      mF1: 89.49
      OA: 90.95
    Quoted from: The paper (table 3 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
