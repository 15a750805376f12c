"""Pulser's sequences and backends. Up is its |r⟩ or |d⟩, which measures 1, and times are in µs."""

from importlib.util import find_spec

from torchcps.errors import InputError

HAS_PULSER = find_spec("pulser") is not None


def require_pulser() -> None:
    if not HAS_PULSER:
        raise InputError('This needs Pulser. Install it with: pip install "torchcps[pulser]"')
