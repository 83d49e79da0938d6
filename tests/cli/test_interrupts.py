"""Ctrl-C in the ``mmrs`` program, whose command is replaced by one that misbehaves in some way."""

import signal
import subprocess
import sys
import textwrap
import time

import pytest

from ..helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform == 'win32', reason='sends POSIX signals')

PROGRAM = """
import signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.argv = ['mmrs', 'info']
from mmrs.cli import info, main

def say(text):
    print(text, flush=True)

def run(args):
{body}

info.run = run
sys.exit(main())
"""
STUCK_IN_CLEANUP = """
try:
    say('ready'), time.sleep(600)
finally:
    say('cleaning'), time.sleep(600)
"""
SAVES = """
from mmrs.common.concurrency import Interrupted, signal_handler
received = []
with signal_handler(lambda signum, frame: received.append(signum)):
    say('ready')
    while not received:
        time.sleep(0.01)
    say('saving'), time.sleep({seconds}), say('saved')
raise Interrupted(received[0])
"""


@pytest.fixture
def start():
    processes = []

    def start(body):
        program = PROGRAM.format(body=textwrap.indent(body, '    '))
        pipes = {'stdout': subprocess.PIPE, 'stderr': subprocess.STDOUT}
        processes.append(process := subprocess.Popen([sys.executable, '-c', program], cwd=ROOT, text=True, **pipes))
        assert process.stdout.readline() == 'ready\n'
        return process

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def finish(process, status=130):
    printed = process.communicate(timeout=60)[0]
    assert process.returncode == status and 'Traceback' not in printed, printed
    return printed


def test_ctrl_c_unwinds_quietly_even_if_a_library_turns_it_into_an_error(start):
    process = start("""
import atexit
atexit.register(say, 'at exit')
try:
    say('ready'), time.sleep(600)
except KeyboardInterrupt:
    say('cleaned')
    raise ImportError('as a library reports an interrupted import')
""")
    process.send_signal(signal.SIGINT)
    assert finish(process).split('\n') == ['cleaned', 'Interrupted.', 'at exit', '']


@pytest.mark.parametrize('body', [STUCK_IN_CLEANUP, SAVES.format(seconds=600)], ids=['cleaning', 'saving'])
def test_a_second_ctrl_c_ends_it_without_a_traceback(start, body):
    process = start(body)
    process.send_signal(signal.SIGINT)
    process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert 'Interrupted.' in finish(process)


@pytest.mark.slow
@pytest.mark.parametrize(
    'body',
    [
        STUCK_IN_CLEANUP,
        "threading.Thread(target=time.sleep, args=[600]).start(), say('ready'), time.sleep(600)",
        "class Swallower:\n    __del__ = lambda self: (say('ready'), time.sleep(600))\nSwallower()\ntime.sleep(600)",
        "import hashlib\nsay('ready'), hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1)",
    ],
    ids=['cleanup', 'thread', 'destructor', 'library'],
)
def test_one_ctrl_c_ends_a_command_that_does_not_unwind(start, body):
    process = start(body)
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    finish(process)


@pytest.mark.slow
def test_one_ctrl_c_ends_a_call_that_holds_the_gil(start):
    process = start("say('ready'), sum(range(10**12))")
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    finish(process, -signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize('signals', [(signal.SIGTERM,), (signal.SIGINT, signal.SIGINT)])
def test_saving_may_take_long_though_a_launcher_repeats_the_signal(start, signals):
    process = start(SAVES.format(seconds=6))
    for signum in signals:
        process.send_signal(signum)
    assert process.stdout.readline() == 'saving\n'  # two kinds of signal sent at once arrive in any order
    process.send_signal(signal.SIGTERM)
    assert 'saved' in finish(process, 128 + signals[0])
