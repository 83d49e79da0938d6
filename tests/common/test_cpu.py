import pytest
import torch

from mmrs.common.device import cpu
from mmrs.common.device.compute import adaptive_num_threads
from mmrs.common.device.cpu import Usage, cpu_quota, free_cores


@pytest.mark.parametrize(
    ('groups', 'files', 'quota'),
    [
        ('0::/', {'cpu.max': '150000 100000'}, 1.5),
        ('0::/', {'cpu.max': 'max 100000'}, None),
        ('0::/pod/app', {'pod/cpu.max': '200000 100000', 'pod/app/cpu.max': '400000 100000'}, 2),
        ('3:cpuset:/\n2:cpu,cpuacct:/docker/1f', {'cpu,cpuacct/cpu.cfs_quota_us': '50000'}, 0.5),
        ('1:cpu:/', {'cpu/cpu.cfs_quota_us': '-1'}, None),
    ],
)
def test_a_containers_quota(tmp_path, groups, files, quota):
    (tmp_path / 'groups').write_text(groups)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + '\n')
        (tmp_path / name).with_name('cpu.cfs_period_us').write_text('100000\n')
    assert cpu_quota(tmp_path / 'groups', tmp_path) == quota


@pytest.mark.parametrize(
    ('quota', 'idle', 'own', 'free'),
    [(None, 7, 1, 8), (None, 0, 7.8, 8), (None, 0, 7, 7), (None, 2, 1, 3), (None, 0, 0.2, 1), (2.5, 7, 1, 2)],
)
def test_free_cores_count_idle_time_and_own_time(monkeypatch, quota, idle, own, free):
    monkeypatch.setattr(cpu, '_allowed_cores', lambda: set(range(8)))
    monkeypatch.setattr(cpu, 'cpu_quota', lambda: quota)
    assert free_cores(Usage(10, 100, 5), Usage(12, 100 + 2 * idle, 5 + 2 * own)) == free


@pytest.fixture
def machine(monkeypatch):
    """A machine on which torch has 4 threads, and other programs leave ``free`` cores."""
    state = {'threads': 4, 'free': 4}
    monkeypatch.delenv('OMP_NUM_THREADS', raising=False)
    monkeypatch.delenv('MKL_NUM_THREADS', raising=False)
    monkeypatch.setattr(torch, 'get_num_threads', lambda: state['threads'])
    monkeypatch.setattr(torch, 'set_num_threads', lambda count: state.update(threads=count))
    monkeypatch.setattr(cpu._monitor, 'free_cores', lambda max_interval: state['free'])
    return state


def test_threads_follow_the_load_both_ways_and_are_restored(machine):
    machine['free'] = 1
    with adaptive_num_threads(), adaptive_num_threads() as adapt:  # nested, like validation within training
        seen = [machine['threads']]
        for machine['free'] in (3, 16, 2):
            adapt()
            seen.append(machine['threads'])
    assert seen == [1, 3, 4, 2] and machine['threads'] == 4


@pytest.mark.parametrize('variable', ['OMP_NUM_THREADS', 'OMP_PROC_BIND'])
def test_a_users_own_setting_is_left_alone(machine, monkeypatch, variable):
    monkeypatch.setenv(variable, '4')
    machine['free'] = 1
    with adaptive_num_threads() as adapt:
        adapt()
        assert machine['threads'] == 4


def test_the_real_free_core_count_is_in_range():
    assert 1 <= cpu._LoadMonitor().free_cores(max_interval=1) <= cpu.core_count()


def test_lost_cores_are_used_again_only_after_a_backoff(monkeypatch):
    monkeypatch.setattr(cpu, 'core_count', lambda: 2)
    monitor, before, seen = cpu._LoadMonitor(), Usage(0, 1, 0), []
    for available in (2, 1, 2, 2, 2, 2):
        after = Usage(before.clock + 1, before.idle, before.own + available)
        monitor._update(before, after)
        before = after
        seen.append(monitor._free)
    assert seen == [2, 1, 1, 1, 1, 2]
