"""Which function runs each command. Torch is imported only once there is work for it."""

from typing import Any

from torchcps.runs.settings.options import CHECKPOINTED, Settings


def run_command(settings: Settings, again: bool = False) -> dict[str, Any]:
    """Run a command in a run folder, and give its result.

    With `again`, the folder holds an unfinished run of these settings that has no checkpoint.
    """
    if settings.command in CHECKPOINTED:
        from torchcps.runs.start import start_run

        return start_run(settings)
    if settings.command == "compare":
        from torchcps.runs.compare import run_comparison

        return run_comparison(settings, again)
    if settings.command == "spectrum":
        from torchcps.runs.scans.spectrum import run_spectrum

        return run_spectrum(settings)
    if settings.command == "scan":
        from torchcps.runs.scans.scan import run_scan

        return run_scan(settings)
    from torchcps.runs.scans.series import run_series

    return run_series(settings)
