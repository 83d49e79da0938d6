"""What looking through a user's files brings up."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)  # what was inferred
    problems: list[str] = field(default_factory=list)  # what stops the preparation
