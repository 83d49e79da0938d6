"""Run ``mmrs test``, from where mmseg keeps its test script."""

import sys
from pathlib import Path

if __name__ == '__main__':
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    sys.argv[:1] = ['mmrs', 'test']
    from mmrs.cli import main

    sys.exit(main())
