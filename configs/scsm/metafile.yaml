# Every score is quoted from the paper, and has not been reproduced. There are no Weights, since mmrs publishes none.
# The sources are tables.yaml and ../papers.bib. A test checks this file against them, and prints what it should hold.
Collections:
- Name: SCSM
  License: Apache License 2.0
  Metadata:
    Training Data:
    - Dubai
    - LoveDA
    - Potsdam
    - Vaihingen
    - iSAID
  Paper:
    Title: A Novel Scene Coupling Semantic Mask Network for Remote Sensing Image Segmentation
    URL: https://arxiv.org/abs/2501.13130
  README: configs/scsm/README.md
  Frameworks:
  - PyTorch
Models:
- Name: scsm_hr32_loveda-512
  In Collection: SCSM
  Config: configs/scsm/scsm_hr32_loveda-512.py
  Metadata:
    Training Data: LoveDA
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: LoveDA
    Metrics:
      mIoU: 54.6
    Quoted from: The paper (table 1 in tables.yaml)
    Probable protocol: all_classes
    Split: test
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
- Name: scsm_hr32_potsdam-512
  In Collection: SCSM
  Config: configs/scsm/scsm_hr32_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 87.79
      mF1: 93.6
      OA: 92.13
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
- Name: scsm_hr32_vaihingen-512
  In Collection: SCSM
  Config: configs/scsm/scsm_hr32_vaihingen-512.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 84.68
      mF1: 91.59
      OA: 92.22
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
- Name: scsm_nano_dubai-256
  In Collection: SCSM
  Config: configs/scsm/scsm_nano_dubai-256.py
  Metadata:
    Training Data: Dubai
- Name: scsm_r50-base_loveda-512
  In Collection: SCSM
  Config: configs/scsm/scsm_r50-base_loveda-512.py
  Metadata:
    Training Data: LoveDA
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: LoveDA
    Metrics:
      mIoU: 50.8
    Quoted from: The paper (table 8 in tables.yaml)
    Probable protocol: all_classes
    Split: test
- Name: scsm_r50_isaid-896
  In Collection: SCSM
  Config: configs/scsm/scsm_r50_isaid-896.py
  Metadata:
    Training Data: iSAID
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: iSAID
    Metrics:
      mIoU: 66.9
    Quoted from: The paper (table isaid in tables.yaml)
    Probable protocol: background_excluded
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32. The mIoUs of all rows but PFNet, LOGCAN++ and SCSM are 2 to 4 points over the mean of their 15 classes,
      as if they counted the background, which ours do not.
- Name: scsm_r50_loveda-512
  In Collection: SCSM
  Config: configs/scsm/scsm_r50_loveda-512.py
  Metadata:
    Training Data: LoveDA
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: LoveDA
    Metrics:
      mIoU: 54.6
    Quoted from: The paper (table 1 in tables.yaml)
    Probable protocol: all_classes
    Split: test
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
- Name: scsm_r50_potsdam-512
  In Collection: SCSM
  Config: configs/scsm/scsm_r50_potsdam-512.py
  Metadata:
    Training Data: Potsdam
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Potsdam
    Metrics:
      mIoU: 87.79
      mF1: 93.6
      OA: 92.13
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
- Name: scsm_r50_vaihingen-512
  In Collection: SCSM
  Config: configs/scsm/scsm_r50_vaihingen-512.py
  Metadata:
    Training Data: Vaihingen
    Scores: Quoted from the paper, not reproduced
  Results:
  - Task: Semantic Segmentation
    Dataset: Vaihingen
    Metrics:
      mIoU: 84.68
      mF1: 91.59
      OA: 92.22
    Quoted from: The paper (table 2 in tables.yaml)
    Probable protocol: eroded_clutter_excluded
    Note: The paper does not say which backbone gives its scores, so both rows quote them. Its only count of a whole model
      fits HRNet-W32.
