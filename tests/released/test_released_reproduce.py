"""45a6879_reproduce/ holds the config.py that that commit's `mmrs reproduce` wrote for two rows. They never change."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

STORED = Path(__file__).parent
NANO = ('--nano', '--data-root', STORED / '45a6879/data')
ESTIMATE = SimpleNamespace(parameters=1, crop_flops=1, run_flops=1, memory=1)  # counting takes seconds


@pytest.mark.parametrize(
    ('folder', 'words'),
    [
        ('scsm_nano+identical_angles=True', ('scsm', '--table', 6, '--row', 'identical angles', *NANO)),
        ('sudnet_swin-t_potsdam-512', ('sudnet', '--table', 1, '--row', 'SUD-Net')),
    ],
)
def test_a_finished_row_stays_finished(cli, tmp_path, monkeypatch, folder, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr('mmrs.experiments.reproduce.selection._estimate_training', lambda *_: ESTIMATE)
    run = tmp_path / 'runs' / folder / 'seed0'
    run.mkdir(parents=True)
    shutil.copy(STORED / '45a6879_reproduce' / folder / 'config.py.txt', run.parent / 'config.py')
    for name in ('metrics.json', 'report.html'):
        (run / name).touch()
    assert '# seed 0 is finished' in cli('reproduce', *words, '--out', tmp_path, '--dry-run')
    assert 'different settings' in cli.fails('reproduce', *words, '--out', tmp_path, '--dry-run', '--max-iters', 7)
