"""Benchmarks of accuracy, speed and memory. Run each as ``python -m benchmarks.NAME`` on an idle machine."""

import importlib
import os
import warnings

os.environ.setdefault(
    'THP_MEM_ALLOC_ENABLE', '1'
)  # as the mmrs command does; the tools that we compare with get it too
warnings.simplefilter('ignore')
importlib.import_module('mmrs')  # first, since it imports the stack quietly
