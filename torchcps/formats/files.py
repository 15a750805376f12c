"""Reading and writing files, so that none is ever left in part."""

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
from torchcps.formats.versions import check_stamp
from torchcps.linalg.devices import is_out_of_memory

PathLike = str | os.PathLike[str]

GROUND_NAME = "ground.pt"  # the state below a spectrum
CHECKPOINT_NAME = "last.ckpt"

_ARCHIVE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    ValueError,
    EOFError,
    OverflowError,
    RuntimeError,
)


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
    """Write a sibling file, sync it, and rename it. A reader finds the old file or the new."""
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


def way_out(path: Path) -> str:
    """What the owner of a file that cannot be used can do."""
    if path.name != CHECKPOINT_NAME or not path.with_name("settings.yaml").exists():
        return "Restore it from a copy, or run again what made it."
    return (
        "Restore it from a copy. Or delete it, and start over from the folder's "
        f"settings.yaml with: torchcps resume {shlex.quote(str(path.parent))}"
    )


def read_record(path: PathLike) -> dict[str, Any]:
    """The record in a saved state, a checkpoint or a run folder. No code in the file can run."""
    path = Path(path)
    if path.is_dir():
        is_spectrum = (path / GROUND_NAME).exists() and not (path / CHECKPOINT_NAME).exists()
        path /= GROUND_NAME if is_spectrum else CHECKPOINT_NAME
    content = None
    if _is_sound_archive(path):
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # a foreign archive can fail in any way
            if is_out_of_memory(error):  # then the file may be sound, and must not be deleted
                raise
    record = content.get("torchcps", content) if isinstance(content, dict) else None
    return check_stamp(record, path, way_out(path) if path.name == CHECKPOINT_NAME else "")


def _is_sound_archive(path: Path) -> bool:
    """False for another kind of file. torch.load does not look at the checksums, so we do."""
    damaged = InputError(f"{path} is truncated or damaged. {way_out(path)}")
    try:
        with open(path, "rb") as file:
            is_archive = b"PK\x03\x04".startswith(file.read(4))
            if is_archive and zipfile.ZipFile(file).testzip() is not None:
                raise damaged
    except OSError as error:
        if error.errno in (errno.EINVAL, None):  # a spoilt offset or compression method
            raise damaged from None
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except _ARCHIVE_ERRORS:
        raise damaged from None
    return is_archive


def moved(tree: Any, device: torch.device | str) -> Any:
    """A copy of nested dictionaries and lists with every tensor on `device`."""
    if isinstance(tree, torch.Tensor):
        return tree.detach().to(device)
    if isinstance(tree, dict):
        return {key: moved(value, device) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [moved(value, device) for value in tree]
    return tree
