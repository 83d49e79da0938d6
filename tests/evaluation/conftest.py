import json
from pathlib import Path

import pytest


@pytest.fixture
def score(cli, tmp_path, monkeypatch):
    """Run ``mmrs evaluate`` in an empty working folder. Return its metrics, with what it printed and the report."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        printed = cli('evaluate', *words, '--out', 'scores', '--overwrite')
        report = Path('scores/report.html').read_text('utf-8')
        return {**json.loads(Path('scores/metrics.json').read_bytes()), 'printed': printed, 'report': report}

    return run
