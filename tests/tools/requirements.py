"""Reads the files in ``requirements/``."""

import re

from packaging.requirements import Requirement

from ..helpers import ROOT

EXTRAS = re.findall(r'^optional-dependencies\.(\w+)', (ROOT / 'pyproject.toml').read_text(), re.MULTILINE)


def read_requirements(*names):
    lines = [line for name in names for line in (ROOT / f'requirements/{name}.txt').read_text().splitlines()]
    return [Requirement(line) for line in lines if line and not line.startswith('#')]


def lower_bound(requirement):
    return next((bound.version for bound in requirement.specifier if bound.operator in ('>=', '==')), None)
