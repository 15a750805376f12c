"""Reading and writing files: atomic writes, and the versioned formats of states and checkpoints."""

import contextlib
import errno
import os
import shlex
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import torch

from torchcps.errors import InputError, StorageError
from torchcps.linalg.devices import is_out_of_memory

PathLike = str | os.PathLike[str]

STATE_FORMAT = "torchcps-state"
CHECKPOINT_FORMAT = "torchcps-checkpoint"
VERSIONS = {STATE_FORMAT: 1, CHECKPOINT_FORMAT: 2}
CHECKPOINT_NAME = "last.ckpt"


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn any failure to write into one error that names the file and the cause."""
    try:
        yield
    except StorageError:
        raise
    except (OSError, RuntimeError) as error:
        cause = (
            error if isinstance(error, OSError) else error.__context__
        )  # torch.save hides the OSError
        if not isinstance(cause, OSError):
            raise
        raise StorageError(f"Cannot write {path}: {cause.strerror or cause}.") from error


def write_atomically(path: PathLike, write: Callable[[IO[bytes]], Any]) -> None:
    """Write a sibling file, sync it, and rename it: a reader finds the old file or the new one, never a part."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            with open(partial, "wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    write_atomically(path, lambda file: file.write(text.encode()))


def stamp(kind: str) -> dict[str, Any]:
    return {"format": kind, "version": VERSIONS[kind]}


def check_stamp(record: Any, source: PathLike, advice: str = "") -> dict[str, Any]:
    if (
        not isinstance(record, dict)
        or str(record.get("format")) not in VERSIONS
        or not isinstance(record.get("version"), int)
    ):
        raise InputError(
            f"{source} is a foreign file: it is not a torchcps state or checkpoint. {advice}".strip()
        )
    if record["version"] > (known := VERSIONS[record["format"]]):
        raise InputError(
            f"{source} comes from a newer torchcps: its format version is {record['version']}, and this release "
            f"reads up to {known}. Upgrade torchcps."
        )
    return record


def way_out(path: Path) -> str:
    """What the owner of a file that cannot be used can do."""
    if path.name != CHECKPOINT_NAME or not path.with_name("settings.yaml").exists():
        return "Restore it from a copy, or run again what made it."
    return (
        "Restore it from a copy. Or delete it, and start over from the folder's settings.yaml with: "
        f"torchcps resume {shlex.quote(str(path.parent))}"
    )


def read_record(path: PathLike) -> dict[str, Any]:
    """The record in a saved state, a checkpoint, or a run folder's checkpoint. No code in the file can run."""
    path = Path(path, CHECKPOINT_NAME) if Path(path).is_dir() else Path(path)
    damaged = InputError(f"{path} is truncated or damaged. {way_out(path)}")
    try:
        with open(path, "rb") as file:
            is_archive = b"PK\x03\x04".startswith(file.read(4))
            if (
                is_archive and zipfile.ZipFile(file).testzip() is not None
            ):  # torch.load does not look at the checksums
                raise zipfile.BadZipFile
    except OSError as error:
        if error.errno in (
            errno.EINVAL,
            None,
        ):  # a seek to a spoilt offset, or a spoilt compression method
            raise damaged from None
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        ValueError,
        EOFError,
        OverflowError,
        RuntimeError,
    ):
        raise damaged from None
    try:
        content = torch.load(path, map_location="cpu", weights_only=True) if is_archive else None
    except Exception as error:  # a foreign archive can fail in any way
        if is_out_of_memory(error):  # the file may be sound, and nobody should be told to delete it
            raise
        content = None
    record = content.get("torchcps", content) if isinstance(content, dict) else None
    return check_stamp(record, path, way_out(path) if path.name == CHECKPOINT_NAME else "")


def moved(tree: Any, device: torch.device | str) -> Any:
    """A copy of nested dictionaries and lists with every tensor on `device`."""
    if isinstance(tree, torch.Tensor):
        return tree.detach().to(device)
    if isinstance(tree, dict):
        return {key: moved(value, device) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [moved(value, device) for value in tree]
    return tree
