import json
import subprocess
import sys

import pytest
import torch

from ..helpers import NETWORKS, ROOT, assert_same_weights, environment, free_port, torchrun

# One pair of processes trains all the networks, since starting torch takes longer than the training.
TRAIN_EACH = """
import sys, torch, mmrs
from mmrs.common.config import load_config, set_crop_size, set_max_iters
from mmrs.engine import SceneRunner
data, out, *networks = sys.argv[1:]
for network in networks:
    config = load_config(f'{network}_nano_dubai-256')
    config.update(launcher='pytorch', work_dir=f'{out}/{network}')
    config.update(val_cfg=None, val_dataloader=None, val_evaluator=None)
    config.train_dataloader.update(batch_size=2, dataset=dict(type='SceneDataset', data_root=data))
    config.checkpoint_activations = network == 'stunet'
    config.train_cfg.accumulate = 2 if network == 'egunet' else 1
    for head in ('decode_head', 'auxiliary_head'):
        config.model.get(head, {}).update(num_classes=3)
    set_crop_size(config, 64)
    set_max_iters(config, 3)
    runner = SceneRunner.from_cfg(config)
    runner.train()
    window_seeds = [next(iter(runner.train_dataloader.sampler)).seed]
    torch.save((runner.model.module.state_dict(), window_seeds), f'{out}/{network}-{runner.rank}.pt')
"""


@pytest.mark.slow
def test_two_processes_train_every_network_to_equal_weights(tiny, tmp_path):
    (tmp_path / 'train_each.py').write_text(TRAIN_EACH)
    done = torchrun(tmp_path / 'train_each.py', tiny.data, tmp_path, *NETWORKS)
    assert done.returncode == 0, done.stderr
    for network in NETWORKS:
        (first, first_seeds), (second, second_seeds) = (
            torch.load(tmp_path / f'{network}-{rank}.pt') for rank in (0, 1)
        )
        assert_same_weights(first, second)
        assert first_seeds != second_seeds


def protocols(folder):
    return json.loads((folder / 'metrics.json').read_text())['protocols']


@pytest.mark.slow
def test_two_processes_score_three_scenes_as_one_does(cli, tiny, tmp_path):
    dense = '--cfg-options', 'model.test_cfg.stride=(4,4)'  # so that one scene is sharded between the two
    cli('test', tiny.config, tiny.checkpoint, '--work-dir', tmp_path / 'one', *dense)
    command = [
        'bash',
        ROOT / 'tools/dist_test.sh',
        tiny.config,
        tiny.checkpoint,
        '2',
        '--work-dir',
        tmp_path / 'two',
        *dense,
    ]
    subprocess.run(command, env=environment(PYTHON=sys.executable, PORT=str(free_port())), check=True, timeout=300)
    assert protocols(tmp_path / 'two') == protocols(tmp_path / 'one')
    assert protocols(tmp_path / 'two')['all_classes']['pixels'] == 70 * 50 + 33 * 31 + 40 * 90


@pytest.mark.slow
def test_the_slurm_script_trains_on_two_ranks(tiny, tmp_path):
    """Fake srun and scontrol commands start two tasks on this machine."""
    (tmp_path / 'scontrol').write_text('#!/bin/bash\necho 127.0.0.1\n')
    (tmp_path / 'srun').write_text(
        '#!/bin/bash\nwhile [ "$1" != "$PYTHON" ]; do shift; done\nexport SLURM_NTASKS=2 SLURM_NODELIST=here\n'
        'SLURM_PROCID=1 SLURM_LOCALID=1 "$@" &\nSLURM_PROCID=0 SLURM_LOCALID=0 "$@" && wait $!\n'
    )
    for name in ('scontrol', 'srun'):
        (tmp_path / name).chmod(0o755)
    variables = environment(PYTHON=sys.executable, MASTER_PORT=str(free_port()))
    variables['PATH'] = f'{tmp_path}:{variables["PATH"]}'
    command = [
        'bash',
        ROOT / 'tools/slurm_train.sh',
        'cpu',
        'job',
        tiny.config,
        '--work-dir',
        tmp_path,
        '--max-iters',
        '2',
        '--batch-size',
        '6',
    ]
    printed = subprocess.check_output(command, env=variables, text=True, timeout=300)
    meta = torch.load(tmp_path / 'iter_2.pth', weights_only=True)['meta']
    assert (meta['world_size'], meta['batch_size']) == (2, 3)
    assert 'effective batch of 6 (3 in each of 2 processes' in printed and 'train with --batch-size 4' in printed


def test_a_launcher_without_its_environment_variables_is_explained(cli, tiny, tmp_path):
    assert 'started by torchrun' in cli.fails('train', tiny.config, '--work-dir', tmp_path, '--launcher', 'pytorch')
