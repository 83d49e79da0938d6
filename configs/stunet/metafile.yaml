# Every score is quoted from the paper, and has not been reproduced. There are no Weights, since mmrs publishes none.
# The sources are tables.yaml and ../papers.bib. A test checks this file against them, and prints what it should hold.
Collections:
- Name: ST-UNet
  License: Apache License 2.0
  Metadata:
    Training Data:
    - Dubai
    - LoveDA
    - Potsdam
    - Vaihingen
  Paper:
    Title: Swin Transformer Embedding UNet for Remote Sensing Image Semantic Segmentation
    URL: https://doi.org/10.1109/TGRS.2022.3144165
  README: configs/stunet/README.md
  Frameworks:
  - PyTorch
Models:
- Name: stunet_nano_dubai-256
  In Collection: ST-UNet
  Config: configs/stunet/stunet_nano_dubai-256.py
  Metadata:
    Training Data: Dubai
- Name: stunet_r50-swin-t_loveda-256
  In Collection: ST-UNet
  Config: configs/stunet/stunet_r50-swin-t_loveda-256.py
  Metadata:
    Training Data: LoveDA
- Name: stunet_r50-swin-t_potsdam-256
  In Collection: ST-UNet
  Config: configs/stunet/stunet_r50-swin-t_potsdam-256.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 75.97
      mF1: 86.13
    Quoted from: The paper (table IV in tables.yaml)
    Probable protocol: full_clutter_ignored
- Name: stunet_r50-swin-t_vaihingen-256
  In Collection: ST-UNet
  Config: configs/stunet/stunet_r50-swin-t_vaihingen-256.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 70.23
      mF1: 82.15
    Quoted from: The paper (table II in tables.yaml)
    Probable protocol: full_clutter_ignored
