"""The folder that ``mmrs fit`` works in. It is an ordinary work folder, in which a later run takes up the work."""

from dataclasses import dataclass
from pathlib import Path

from mmengine.config import Config

from ..checkpoints.format import numbered_checkpoints
from ..common.config import load_config
from ..common.device.compute import Compute
from ..common.errors import InputError, format_list
from ..common.files import check_overwrite, write_text
from ..engine.launch import run_stage
from ..evaluation.report import METRICS_FILE, REPORT_FILE
from .config_writer import config_text
from .planner import FitRequest, make_plan

_HEADER = '# The plan of `mmrs fit`. It is an ordinary config: you can edit it, and give it to `mmrs train`.\n'


@dataclass(frozen=True)
class FitFolder:
    path: Path

    @property
    def plan(self) -> Path:
        return self.path / 'config.py'

    @property
    def model(self) -> Path:
        return self.path / 'model.pth'

    @property
    def results(self) -> list[Path]:
        return [self.model, self.path / METRICS_FILE, self.path / REPORT_FILE]

    @property
    def has_plan(self) -> bool:
        return self.plan.is_file() and self.plan.read_text('utf-8-sig', 'replace').startswith(_HEADER)

    def _files(self) -> list[Path]:
        return [*self.results, *numbered_checkpoints(self.path), self.plan]

    def refuse_other_files(self, overwrite: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f'--out {self.path} is a file. Give a folder.')
        if not self.has_plan:
            for path in self._files():
                check_overwrite(path, overwrite)

    def refuse_other_request(self, request: FitRequest) -> None:
        earlier = load_config(self.plan).get('fit', {})
        if changed := [name for name, value in request.as_setting().items() if earlier.get(name) != value]:
            raise InputError(
                f'{self.path} holds a fit that differs in its {format_list(changed)}. Give what it was started with to '
                'continue it, another --out, or --overwrite to start again.'
            )

    def start(self, request: FitRequest, compute: Compute, deadline: float) -> None:
        """An earlier fit goes only once there is a plan to take its place."""
        text = _HEADER + config_text(make_plan(request, compute, deadline))
        for path in self._files():
            path.unlink(missing_ok=True)
        write_text(self.plan, text)

    def _config(self, device: str | None) -> Config:
        config = load_config(self.plan)
        config.work_dir = str(self.path)
        if device:
            config.env_cfg.device = device
        return config

    def train(self, device: str | None, precision: str | None) -> Path:
        """Returns the last checkpoint."""
        config = self._config(device)
        config.resume = bool(numbered_checkpoints(self.path))
        if precision:
            config.env_cfg.precision = precision
        run_stage(config, 'train')
        return numbered_checkpoints(self.path)[0]

    def score(self, checkpoint: Path, device: str | None) -> None:
        config = self._config(device)
        config.load_from = str(checkpoint)
        run_stage(config, 'test')
