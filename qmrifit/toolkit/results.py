"""What a run did."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from qmrifit.toolkit.job import Problem

# Called with what is being done, and the share of a job that was finished since the last call.
Progress = Callable[[str, float], None]


@dataclass
class Result:
    """`written` and `up_to_date` hold the maps' paths; `fitted` and `skipped` count jobs."""

    written: list[Path] = field(default_factory=list)
    up_to_date: list[Path] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fitted: int = 0
    skipped: int = 0

    @property
    def exit_status(self) -> int:
        return 1 if any(problem.methods for problem in self.problems) else 0

    def add(self, other: "Result") -> None:
        self.written += other.written
        self.up_to_date += other.up_to_date
        self.problems += other.problems
        self.warnings += other.warnings
        self.fitted += other.fitted
        self.skipped += other.skipped
