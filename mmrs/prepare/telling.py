"""Preparing a dataset from start to end, and telling the user what was found."""

from pathlib import Path

from rich.console import Console

from ..common.errors import logger
from .finish import finish
from .overview import OVERVIEW
from .plan import Plan
from .run import prepare
from .summary import summary_table


def prepare_and_tell(plan: Plan, out: Path, workers: int | None = None, overwrite: bool = False) -> None:
    print(f'Found {len({scene.whole_id or scene.id for scene in plan.scenes})} scenes.', flush=True)
    manifest, kept = prepare(plan, out, workers, overwrite)
    findings = finish(plan, manifest, out)
    Console().print(summary_table(manifest))
    for note in findings.notes.texts():
        print(note, flush=True)
    for warning in findings.warnings.texts():
        logger.warning(warning)
    earlier = f' ({kept} scenes were there from an earlier run)' if kept else ''
    print(f'Prepared {out}{earlier}. Look at {out / OVERVIEW} before training.')
