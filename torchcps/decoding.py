"""The bytes of a file that a person has saved, and their encoding."""

import codecs
from pathlib import Path

from torchcps.errors import InputError

# The mark of UTF-16 begins that of UTF-32, so the longer one is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Editors and web pages bring in odd spaces, curly quotes and invisible marks.
PLAIN_CHARACTERS = str.maketrans("\u00a0\u202f“”‘’", "  \"\"''", "\ufeff\u200b\x1a")


def first_bytes(path: Path, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"Cannot read {str(path)!a}: this system has no such names.") from None


def encoding_of(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of the first letter.
    if raw[:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"
