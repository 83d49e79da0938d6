"""``mmrs fit``, with the same arguments, but with a plain U-Net decoder in place of EGUNet's FAFM and ESegH."""

import sys
from typing import Any
from unittest import mock

from mmrs.autofit.planner import Settings, make_plan
from mmrs.cli import main


def _make_plain_plan(*arguments: Any) -> Settings:
    settings = make_plan(*arguments)
    settings['model']['neck']['with_fafm'] = False
    settings['model']['decode_head']['with_fusion'] = False
    return settings


if __name__ == '__main__':
    with mock.patch('mmrs.autofit.pipeline.make_plan', _make_plain_plan):
        raise SystemExit(main(['fit', *sys.argv[1:]]))
