"""Settings that a run folder already holds, read in the sense in which its run began."""

from dataclasses import replace
from typing import Any

from torchcps.models.lists import with_spaced_lists
from torchcps.runs.settings.options import Settings
from torchcps.runs.settings.pulses import Tabulated


def as_begun(settings: Settings) -> Settings:
    """Release 0.2 read [1,2, 3,4]*Z as four couplings. A new run refuses it, an old one goes on."""

    def spaced(value: Any) -> Any:
        is_typed = isinstance(value, str) and not isinstance(value, Tabulated)
        return with_spaced_lists(value) if is_typed else value

    return replace(
        settings,
        model=spaced(settings.model),
        from_=spaced(settings.from_),
        operator=spaced(settings.operator),
        set=settings.set and {name: spaced(value) for name, value in settings.set.items()},
    )
