"""``mmrs info --check``: the verdicts on a device, as a Markdown table to paste into a bug report."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mmengine.config import Config

    from ..common.devices import Compute
    from ..experiments.device_check import Verdict

_COLUMNS = {
    'network': 8,
    'precision': 9,
    'logit error': 11,
    'gradient error': 14,
    'timed batch': 11,
    'time': 9,
    'peak memory': 11,
    'verdict': 7,
}


def _print_row(*cells: str) -> None:
    padded = [cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)]
    print(f'| {" | ".join(padded)} |', flush=True)


def _outcome(verdict: 'Verdict') -> str:
    if verdict.failure:
        return f'FAILED: {verdict.failure.replace("|", "/")}'
    return 'ok' if verdict.agrees else f'DISAGREES, most in {verdict.worst_part}'


def _cells(verdict: 'Verdict', images: int) -> list[str]:
    errors = ['-' if error is None else f'{error:.0e}' for error in (verdict.logit_error, verdict.gradient_error)]
    untimed = '-' if verdict.failure else 'no room'
    time = untimed if verdict.seconds is None else f'{1000 * verdict.seconds:.0f} ms'
    memory = '-' if verdict.peak_bytes is None else f'{verdict.peak_bytes / 2**30:.1f} GiB'
    return [verdict.precision, *errors, f'{images} x {verdict.side} px', time, memory, _outcome(verdict)]


def print_check(configs: dict[str, 'Config'], computes: list['Compute']) -> bool:
    """Whether every network agrees with the CPU in every precision."""
    from ..common.devices import following_load
    from ..experiments.device_check import IMAGES, check_network

    print(f'\nForward and backward on {computes[0].hardware}. Errors are relative to the CPU in fp32.\n')
    _print_row(*_COLUMNS)
    _print_row(*('-' * width for width in _COLUMNS.values()))
    verdicts = []
    with following_load() as refit_threads:
        for name, config in configs.items():
            for verdict in check_network(config, computes):
                _print_row(name, *_cells(verdict, IMAGES))
                verdicts.append(verdict)
                refit_threads()
    bad = [verdict for verdict in verdicts if not verdict.agrees]
    if bad:
        print(
            f'\n{len(bad)} of {len(verdicts)} rows are wrong. Avoid those precisions here, and report all of the above.'
        )
    else:
        print(f'\nAll {len(verdicts)} rows agree.')
    return not bad
