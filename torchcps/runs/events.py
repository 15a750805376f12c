"""TensorBoard's event files, written without a thread or a buffer, so that a kill loses nothing."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from torchcps.formats.files import writing

PREFIX = "events.out.tfevents."
SUFFIX = ".torchcps"


class EventFile:
    """Writes one new event file in place of the folder's old ones.

    A resumed run logs its whole history again, so no point is doubled or lost wherever the last
    process died. The old files are emptied and not deleted: TensorBoard's Python loader never gets
    past one that has vanished.
    """

    def __init__(self, folder: Path) -> None:
        old_files = list(folder.glob(f"{PREFIX}[0-9]*.[0-9]*{SUFFIX}"))
        # TensorBoard moves on only to a later name, and the last node's clock may have been ahead.
        stamps = [float(old.name.removeprefix(PREFIX).removesuffix(SUFFIX)) for old in old_files]
        stamp = max(time.time(), max(stamps, default=0) + 0.001)
        self.path = folder / f"{PREFIX}{stamp:.6f}{SUFFIX}"
        with writing(self.path):
            folder.mkdir(parents=True, exist_ok=True)
            for old in old_files:
                old.write_bytes(b"")
            self.records = RecordWriter(self.path.open("wb", buffering=0))  # closed by `close`
        self._write(file_version="brain.Event:2")
        # This tells a TensorBoard that is already watching to drop what it read before.
        self._write(step=0, session_log=SessionLog(status=SessionLog.START))

    def _write(self, **fields: Any) -> None:
        event = Event(wall_time=time.time(), **fields)
        with writing(self.path):
            self.records.write(event.SerializeToString())

    def log(self, metrics: Mapping[str, float], step: int | None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        self._write(step=step, summary=Summary(value=values))

    def close(self) -> None:
        self.records.close()
