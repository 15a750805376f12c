"""The one loop that runs every kind of problem, with its progress bar."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

COLUMNS = 80


class Report(NamedTuple):
    """How far a run has come. A search has no `total`."""

    label: str
    reached: float
    total: float | None
    remark: str


class Stepper(Protocol):
    @property
    def done(self) -> bool: ...

    def step(self) -> None: ...

    def report(self) -> Report: ...


class ProgressBar:
    """One line of at most 80 columns. With `disable` None, it shows on a terminal only."""

    def __init__(self, report: Report, disable: bool | None) -> None:
        from tqdm import tqdm

        layout = "{desc}: {n} steps [{elapsed}]{postfix}"
        if report.total is not None:
            layout = "{desc} {n:.3g}/{total:.3g} |{bar}| [{elapsed}]{postfix}"
        self.bar = tqdm(
            desc=report.label,
            total=report.total,
            initial=report.reached,
            bar_format=layout,
            ncols=COLUMNS,
            disable=disable,
            leave=False,
        )

    def show(self, look: Callable[[], Report]) -> None:
        if not self.bar.disable:
            report = look()
            self.bar.set_postfix_str(report.remark, refresh=False)
            self.bar.miniters = 0  # a step that gains no time must still move the clock
            self.bar.update(report.reached - self.bar.n)

    def close(self) -> None:
        self.bar.close()


def run(
    stepper: Stepper, progress: bool = False, until: Callable[[], bool] = lambda: False
) -> None:
    """To its end. `until` is asked first and after each step, and may stop it sooner."""
    bar = ProgressBar(stepper.report(), disable=False) if progress else None
    try:
        while not (until() or stepper.done):
            stepper.step()
            if bar:
                bar.show(stepper.report)
    finally:
        if bar:
            bar.close()
