"""Reads the records of FileStorage files, plain or packed as .gz or .tar.xz. Needs only the standard library."""

import gzip
import struct
import tarfile
from collections.abc import Iterator
from pathlib import Path

TRANSACTION = struct.Struct(">8sQcHHH")
RECORD = struct.Struct(">8s8sQQHQ")
PATTERNS = ("*.fs", "*.fs.gz", "*.tar.xz")


def databases(folder: Path) -> list[Path]:
    return sorted(path for pattern in PATTERNS for path in folder.rglob(pattern))


def contents(path: Path) -> bytes:
    if path.name.endswith(".tar.xz"):
        with tarfile.open(path) as archive:
            file = archive.extractfile(next(member for member in archive if member.name.endswith("Data.fs")))
            assert file is not None
            return file.read()
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def records(path: Path) -> Iterator[bytes]:
    """Every revision that has data of its own; the others point back at one of these."""
    data, start = contents(path), len(b"FS30")
    while start < len(data):
        _, length, _, *metadata = TRANSACTION.unpack_from(data, start)
        position = start + TRANSACTION.size + sum(metadata)
        while position < start + length:
            size = RECORD.unpack_from(data, position)[-1]
            position += RECORD.size
            if size:
                yield data[position : position + size]
            position += size or 8
        start += length + 8
