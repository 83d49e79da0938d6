"""Running jobs, one at a time on each device. Each command is a process, so its failure reaches no other job."""

import shlex
import subprocess
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from ...common.interrupts import Interrupted, handling_signals
from .jobs import Command, Job

MMRS = (sys.executable, '-m', 'mmrs')
_POLL_SECONDS = 0.2


def _lock(log: BinaryIO) -> bool:
    """False if another process works on the job.

    Commands inherit the log and its lock, so one that outlives a killed ``mmrs reproduce`` still holds it.
    """
    if sys.platform != 'win32':
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            pass
    return True


def _last_words(job: Job, status: int) -> str:
    if status < 0:
        return f'killed by signal {-status}'
    output = job.log_file.read_text('utf-8', 'replace').rpartition('\n$ mmrs ')[2]
    lines = output.strip().splitlines()[1:] or [f'exit status {status}']
    errors = [line.removeprefix('error: ') for line in lines if line.startswith('error: ')]
    return (errors or lines)[-1][:300]


class _Running:
    """A job's commands, one after another."""

    def __init__(self, job: Job, log: BinaryIO, device: str | None) -> None:
        self.job, self.log, self.began = job, log, time.monotonic()
        flags = ['--device', device] if device else []
        self.commands: deque[Command] = deque([*step.command, *flags] for step in job.steps())
        self.process: subprocess.Popen[bytes] | None = None

    def advance(self) -> int | None:
        """Start the next command if it is due. Returns the job's exit status once it has one."""
        status = self.process.poll() if self.process else 0
        if status != 0 or not self.commands:
            return status
        command = self.commands.popleft()
        self.log.write(f'\n$ mmrs {shlex.join(command)}\n'.encode(errors='replace'))
        self.process = subprocess.Popen([*MMRS, *command], stdin=subprocess.DEVNULL, stdout=self.log, stderr=self.log)
        return None

    def ask_to_stop(self) -> None:
        """Training saves first. On Windows this would kill it, and Ctrl-C has reached it anyway."""
        if self.process and sys.platform != 'win32':
            with suppress(ProcessLookupError):
                self.process.terminate()

    def close(self) -> None:
        if self.process:
            self.process.wait()
        self.log.close()


class _Scheduler:
    def __init__(self, jobs: Sequence[Job], devices: Sequence[str | None]) -> None:
        self.waiting, self.devices, self.total = deque(jobs), devices, len(jobs)
        self.running: dict[int, _Running] = {}  # by the device's place in the list
        self.held_elsewhere: set[str] = set()
        self.failures: list[str] = []
        self.signal = 0

    def note_signal(self, number: int, frame: Any) -> None:
        self.signal = number

    def start_next(self, slot: int) -> None:
        job, device = self.waiting.popleft(), self.devices[slot]
        job.folder.mkdir(parents=True, exist_ok=True)
        log = job.log_file.open('ab', buffering=0)
        if not _lock(log):
            log.close()
            self.waiting.append(job)
            if job.name not in self.held_elsewhere:
                self.held_elsewhere.add(job.name)
                print(f'Another process is running {job.name}. Coming back to it later.', flush=True)
            return
        running = self.running[slot] = _Running(job, log, device)
        if running.commands:
            verb = 'Resuming' if '--resume' in running.commands[0] else 'Starting'
            place = f' on {device}' if device else ''
            print(f'[{self.total - len(self.waiting)}/{self.total}] {verb} {job.name}{place}', flush=True)

    def finish(self, slot: int, status: int) -> None:
        running = self.running.pop(slot)
        running.close()
        job, minutes = running.job, (time.monotonic() - running.began) / 60
        if status:
            self.failures.append(f'{job.name}: {_last_words(job, status)} (see {job.log_file})')
            print(f'Failed: {self.failures[-1]}', flush=True)
        else:
            print(f'Finished {job.name} in {minutes:.1f} min', flush=True)

    def run(self) -> None:
        while (self.waiting or self.running) and not self.signal:
            for slot in range(len(self.devices)):
                if slot not in self.running and self.waiting:
                    self.start_next(slot)
                if slot in self.running and (status := self.running[slot].advance()) is not None:
                    self.finish(slot, status)
            time.sleep(_POLL_SECONDS)

    def stop(self) -> None:
        for running in self.running.values():
            running.ask_to_stop()
        for running in self.running.values():
            running.close()


def run_jobs(jobs: Sequence[Job], devices: Sequence[str | None]) -> list[str]:
    """Returns a line for each job that failed. On Ctrl-C or SIGTERM, those that are running save and stop."""
    scheduler = _Scheduler(jobs, devices)
    with handling_signals(scheduler.note_signal):
        try:
            scheduler.run()
        finally:
            scheduler.stop()
    if scheduler.signal:
        print('Stopped. The same command continues from here.', flush=True)
        raise Interrupted(scheduler.signal)
    return scheduler.failures
