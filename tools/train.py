"""Run ``mmrs train``, from where mmseg keeps its training script."""

import sys
from pathlib import Path

if __name__ == '__main__':
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    sys.argv[:1] = ['mmrs', 'train']
    from mmrs.cli import main

    sys.exit(main())
