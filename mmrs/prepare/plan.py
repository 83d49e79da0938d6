"""What is to be prepared, once the source has been searched."""

import hashlib
from dataclasses import dataclass, field

from ..datasets.manifest import Manifest
from .imagery import ImagerySource
from .labels.interface import LabelSource


@dataclass
class SceneSource:
    id: str
    split: str
    image: ImagerySource
    labels: dict[str, LabelSource] = field(default_factory=dict)  # by kind, 'full' before 'eroded'
    domain: str | None = None

    @property
    def fingerprint(self) -> str:
        parts = [
            self.image.file.fingerprint,
            self.image.bands,
            *((kind, labels.fingerprint) for kind, labels in self.labels.items()),
        ]
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@dataclass
class Plan:
    about: Manifest  # the name, classes, bands and missing scenes; preparing fills in the rest
    scenes: list[SceneSource]
    notes: list[str] = field(default_factory=list)
