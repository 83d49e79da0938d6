# The tables for `mmrs reproduce tables.yaml`. Paths are relative to this file.
title: Gated head

tables:
- number: 1
  title: Heads
  config: baseline.py
  rows:
  - name: SCSM
  - name: Sum
    model: gated.py
    set: [model.decode_head.with_gates=False]
  - name: Gated
    model: gated.py
