"""What a plan would run, and what that would take."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from mmengine.config import Config

from ...checkpoints.card import ModelCard
from ...checkpoints.embedded_config import build_without_weights
from ...common.configs import config_errors
from ...engine.memory import GIB, training_memory
from ..complexity import count_parameters, model_cost
from .plan import Plan

_PASSES = 3  # a training step costs about three forward passes


@dataclass(frozen=True)
class _Need:
    parameters: int
    crop_flops: int
    run_flops: int
    memory: int


def _need(config: Config, precision: str, accumulate: int) -> _Need:
    card, batch = ModelCard.from_config(config.model, {}), config.train_dataloader.batch_size
    model = build_without_weights(config.model)
    macs = model_cost(model, len(card.bands), card.window)
    flops = 2 * (macs.layers + macs.products)
    memory = training_memory(config, batch // accumulate, precision)
    return _Need(count_parameters(model), flops, _PASSES * flops * batch * config.train_cfg.max_iters, memory)


def _flops(count: float) -> str:
    for prefix, unit in (('E', 1e18), ('P', 1e15), ('T', 1e12)):
        if count >= unit:
            return f'{count / unit:.1f} {prefix}FLOP'
    return f'{count / 1e9:.2f} GFLOP'


def describe(plan: Plan, precision: str, accumulate: int) -> Iterator[str]:
    """Lines for a terminal, as they are worked out. All but the commands are comments."""
    jobs = plan.jobs()
    to_run = total_flops = most_memory = 0
    for experiment in plan.experiments():
        rows = [
            f'{name} (table {planned.table.number})'
            for planned in plan.tables
            for name, other in planned.experiments.items()
            if other.folder == experiment.folder
        ]
        with config_errors(experiment.folder.name):
            need = _need(experiment.config, precision, accumulate)
        yield f'# {", ".join(rows)}'
        yield (
            f'# {need.parameters / 1e6:.2f} M parameters, {_flops(need.crop_flops)} a crop, '
            f'{_flops(need.run_flops)} to train, about {need.memory / GIB:.1f} GiB of memory in {precision}'
        )
        for job in (job for job in jobs if job.experiment.folder == experiment.folder):
            if not job.steps():
                yield f'# seed {job.seed} is finished'
                continue
            to_run, total_flops, most_memory = to_run + 1, total_flops + need.run_flops, max(most_memory, need.memory)
            yield from (f'mmrs {shlex.join(step.command)}' for step in job.steps())
        yield ''
    for planned in plan.tables:
        table = planned.table
        if table.kind == 'cost':
            yield f'# Table {table.number} needs no training: its {len(planned.experiments)} networks are measured.'
        if quoted := [row.name for row in table.rows if row.quoted_only]:
            yield f'# Quoted only in table {table.number}: {", ".join(quoted)}'
    yield (
        f'# {to_run} of {len(jobs)} runs to do: {_flops(total_flops)}, and at most {most_memory / GIB:.1f} GiB on a '
        'device. Nothing was written; the real run writes each config.py.'
    )
