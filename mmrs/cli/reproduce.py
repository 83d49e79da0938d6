"""Train and test the rows of a paper's tables or your own, and report the results beside any quoted ones."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import register_all
from ..common.errors import InputError, plural, raise_problems
from ..common.files import write_text
from ..common.shell import quote_argument
from .arguments import positive_int
from .compare import add_places

if TYPE_CHECKING:
    from ..experiments.places import PlaceChoice
    from ..experiments.reproduce.selection import ReproduceRequest, RunPlan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('paper', help='sudnet, stunet, scsm, egunet or ssdt, or a tables file (.yaml) of your own')
    parser.add_argument('--out', type=Path, help='the folder for the runs and tables (default: work_dirs/NAME)')
    list_option: dict[str, Any] = {'nargs': '+', 'action': 'extend', 'default': []}
    parser.add_argument('--table', metavar='N', help='only these tables, by their numbers in the paper', **list_option)
    parser.add_argument('--row', metavar='NAME', help='only these rows', **list_option)
    parser.add_argument('--seeds', type=positive_int, default=1, metavar='N', help='run each row with N seeds')
    parser.add_argument(
        '--nano', action='store_true', help='use small networks that train on a laptop, with any dataset'
    )
    parser.add_argument(
        '--data-root',
        type=Path,
        help='a prepared dataset, or the parent of potsdam/, loveda/... (default: as configured)',
    )
    parser.add_argument('--no-costs', action='store_true', help='measure speed and memory only for cost tables')

    placement = parser.add_argument_group('where to run')
    placement.add_argument(
        '--device', help='such as cuda:0 cuda:1, for one run on each at a time (default: all GPUs)', **list_option
    )
    mode = placement.add_mutually_exclusive_group()
    mode.add_argument('--slurm', action='store_true', help='write a Slurm job array script, and run nothing')
    mode.add_argument('--dry-run', action='store_true', help='list the commands, with their FLOPs and memory')

    training = parser.add_argument_group('for every row, as in `mmrs train`')
    training.add_argument('--precision', choices=['fp32', 'tf32', 'bf16', 'fp16'], help='testing stays in fp32')
    training.add_argument('--amp', action='store_true', help='train in mixed precision')
    training.add_argument('--accumulate', type=positive_int, metavar='N', help='split each batch into N passes')
    training.add_argument('--checkpoint-activations', action='store_true', help='recompute activations, to save memory')
    training.add_argument(
        '--max-iters', type=positive_int, help='train for this many iterations, scaling the learning rate schedule'
    )
    training.add_argument('--from-scratch', action='store_true', help='load no pretrained weights')
    training.add_argument('--cfg-options', metavar='KEY=VALUE', help='override settings of the config', **list_option)
    add_places(parser)


def _train_flags(args: argparse.Namespace) -> list[str]:
    """Return the ``mmrs train`` flags for speed and memory. The other training flags are applied to the configs."""
    flags = []
    if args.precision:
        flags += ['--precision', args.precision]
    if args.amp:
        flags.append('--amp')
    if args.accumulate:
        flags += ['--accumulate', str(args.accumulate)]
    if args.checkpoint_activations:
        flags.append('--checkpoint-activations')
    return flags


def _build_request(args: argparse.Namespace) -> 'ReproduceRequest':
    from ..experiments.reproduce.selection import ReproduceRequest
    from ..experiments.reproduce.tables_file import load_paper

    paper = load_paper(args.paper)
    out = args.out or Path('work_dirs', paper.name)
    if out.exists() and not out.is_dir():
        raise InputError(f'--out {out} is a file. Give a folder.')
    return ReproduceRequest(
        paper,
        out,
        tables=args.table,
        rows=args.row,
        seeds=args.seeds,
        data_root=args.data_root,
        nano=args.nano,
        max_iters=args.max_iters,
        from_scratch=args.from_scratch,
        cfg_options=args.cfg_options,
        train_flags=_train_flags(args),
        dry_run=args.dry_run,
    )


def _resolve_devices(requested: list[str]) -> list[str | None]:
    """Return the devices to run on, or ``[None]`` to let each command choose its own."""
    from ..common.device.compute import gpu_count, gpu_index

    devices: list[str | None] = [device for text in requested for device in text.split(',') if device]
    for device in filter(None, devices):
        if not re.fullmatch(r'[a-z]+(:\d+)?', device):
            raise InputError(f'--device {device} is not a device. Use, for example, --device cuda:0 cuda:1.')
        if device.startswith('cuda') and gpu_index(device) >= gpu_count():
            raise InputError(
                f'--device {device} does not exist: torch finds {plural(gpu_count(), "GPU")}. See `mmrs info`.'
            )
    if not devices and gpu_count() > 1:
        return [f'cuda:{index}' for index in range(gpu_count())]
    return devices or [None]


def _write_tables(plan: 'RunPlan', device: str | None, with_costs: bool, places: 'PlaceChoice') -> list[str]:
    """Write and print the tables. Return an error message for each that could not be written."""
    from ..common.device.compute import choose_compute
    from ..common.locks import lock_file
    from ..experiments.compare.outputs import figure_folder
    from ..experiments.compare.tables import as_text
    from ..experiments.reproduce.results import TableWriter

    writer, problems = TableWriter(plan.request, choose_compute(device), with_costs, places), []
    for planned in plan.tables:
        try:
            with lock_file(stem := writer.stem(planned.table)):
                document = writer.write(planned)
            if document:
                print(f'\n{as_text(document)}')
                print(f'Wrote {stem}.html, .json, .csv, .md, .tex and .bib, and the folder {figure_folder(stem)}')
        except InputError as error:
            problems.append(f'Table {planned.table.number}: {error}')
    return problems


def run(args: argparse.Namespace) -> None:
    register_all()
    from ..experiments.places import PlaceChoice
    from ..experiments.reproduce.jobs import format_slurm_array, run_jobs
    from ..experiments.reproduce.results import check_places
    from ..experiments.reproduce.selection import describe_dry_run, plan_runs

    places = PlaceChoice.from_flags(args.at, args.window)
    plan = plan_runs(_build_request(args))
    if args.dry_run:
        for line in describe_dry_run(plan, args.precision or ('fp16' if args.amp else 'fp32'), args.accumulate or 1):
            print(line, flush=True)
        return

    check_places(plan.tables, places)
    devices = _resolve_devices(args.device)
    jobs = [job for job in plan.jobs() if job.pending_steps()]
    for job in jobs:
        job.experiment.write_config()
    if plan.jobs():
        print(f'Finished already: {len(plan.jobs()) - len(jobs)} of {plural(len(plan.jobs()), "run")}.', flush=True)
    if args.slurm and jobs:
        script = plan.request.out / f'{plan.request.paper.name}.sbatch'
        write_text(script, format_slurm_array(plan.request.paper.name, jobs))
        command = f'sbatch --partition PARTITION {quote_argument(script)}'
        print(f'Start the remaining {plural(len(jobs), "run")} with: {command}')
        print('When the array has ended, run this command again for the tables.')
        return
    failures = run_jobs(jobs, devices)
    failures += _write_tables(plan, devices[0], not args.no_costs, places)
    raise_problems('The following failed. Run the same command to retry; finished runs are kept:', failures)
