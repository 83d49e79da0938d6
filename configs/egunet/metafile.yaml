# Every score is quoted from the paper, and has not been reproduced. There are no Weights, since mmrs publishes none.
# The sources are tables.yaml and ../papers.bib. A test checks this file against them, and prints what it should hold.
Collections:
- Name: EGUNet
  License: Apache License 2.0
  Metadata:
    Training Data:
    - Dubai
    - LoveDA
    - Potsdam
    - Vaihingen
  Paper:
    Title: Enhancing Efficient Global Understanding Network With CSWin Transformer for Urban Scene Images Segmentation
    URL: https://doi.org/10.1109/JSTARS.2023.3328559
  README: configs/egunet/README.md
  Frameworks:
  - PyTorch
Models:
- Name: egunet_cswin-t-baseline_vaihingen-512
  In Collection: EGUNet
  Config: configs/egunet/egunet_cswin-t-baseline_vaihingen-512.py
  Metadata:
    Training Data: Vaihingen
- Name: egunet_cswin-t_loveda-512
  In Collection: EGUNet
  Config: configs/egunet/egunet_cswin-t_loveda-512.py
  Metadata:
    Training Data: LoveDA
- Name: egunet_cswin-t_potsdam-512
  In Collection: EGUNet
  Config: configs/egunet/egunet_cswin-t_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 86.7
      mF1: 92.7
      OA: 91.2
    Quoted from: The paper (table II in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: egunet_cswin-t_vaihingen-512
  In Collection: EGUNet
  Config: configs/egunet/egunet_cswin-t_vaihingen-512.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 83.2
      mF1: 90.7
      OA: 91.2
    Quoted from: The paper (table I in tables.yaml)
    Probable protocol: eroded_clutter_excluded
- Name: egunet_nano_dubai-256
  In Collection: EGUNet
  Config: configs/egunet/egunet_nano_dubai-256.py
  Metadata:
    Training Data: Dubai
