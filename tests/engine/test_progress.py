import re
import sys

from mmrs.engine.hooks import progress


def test_a_terminal_gets_the_bar_and_the_log_file_keeps_its_lines(cli, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(sys.stdout, 'isatty', lambda: True)
    monkeypatch.setattr(progress, '_REDRAW_SECONDS', 0)
    monkeypatch.setenv('TERM', 'xterm')
    monkeypatch.setenv('COLUMNS', '100')
    options = ('train_cfg.max_iters=12', 'train_cfg.val_interval=6')
    printed = re.sub(
        r'\x1b\[[\d;?]*\w', '', cli('train', tiny.config, '--work-dir', tmp_path, '--cfg-options', *options)
    )
    assert re.search(r' 7/12 loss \d\.\d+  mIoU \d+\.\d  0:\d\d:\d\d left', printed)
    assert 'Iter(train)' not in printed and 'Saving checkpoint at 12' in printed
    assert 'Iter(train) [10/12]' in next(tmp_path.glob('*/*.log')).read_text()


def test_a_pipe_gets_mmengines_lines(cli, tiny, tmp_path):
    printed = cli('train', tiny.config, '--work-dir', tmp_path, '--max-iters', 2)
    assert 'Iter(train) [1/2]' in printed and '\x1b' not in printed and 'left' not in printed
