"""Decompression within limits, and the cache for what has to be unpacked to disk."""

import bz2
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import lz4.frame

from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_ARCHIVE_EXPANSION, MAX_BAG_CHUNK_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
_BLOCK_BYTES = 1 << 22
_ALWAYS_ALLOWED_BYTES = 1 << 26


def decompress(data: bytes, method: str) -> bytes:
    """A chunk of a bag, or as much of it as there is."""
    if method in ("", "none"):
        return data
    decompressor = _DECOMPRESSORS[method]()
    blocks = [decompressor.decompress(data, _BLOCK_BYTES)]
    while blocks[-1] and not decompressor.eof:
        if len(blocks) * _BLOCK_BYTES > MAX_BAG_CHUNK_BYTES:
            raise InputError(f"A chunk of the bag unpacks to over the limit of {MAX_BAG_CHUNK_BYTES >> 20} MiB.")
        blocks.append(decompressor.decompress(b"", _BLOCK_BYTES))
    return b"".join(blocks)


class Allowance:
    """How much an archive may unpack to."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        self._left = max(MAX_ARCHIVE_EXPANSION * archive.stat().st_size, _ALWAYS_ALLOWED_BYTES)

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise InputError(
                f"{self._archive} unpacks to over the limit of {MAX_ARCHIVE_EXPANSION} times its size, which no "
                "recording does. If you trust it, unpack it yourself and give the result."
            )


def unpacked(archive: Path, fill: Callable[[Path], None]) -> Path:
    """A folder in the cache for this version of this file. `fill` fills it on first use."""
    status = archive.stat()
    key = hashlib.sha256(repr((archive.resolve(), status.st_size, status.st_mtime_ns)).encode()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "d2swarm" / "unpacked"
    folder = cache / f"{archive.name[:100]}-{key}"
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        unfinished = Path(tempfile.mkdtemp(prefix=".part-", dir=cache))
        try:
            fill(unfinished)
            if not folder.is_dir():
                unfinished.rename(folder)
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)
    return folder


def unpacked_zstd(path: Path) -> Path:
    """The content of a bag file that was compressed as a whole. A cut-off one gives what it holds."""

    def fill(folder: Path) -> None:
        with zstd.open(path) as packed, (folder / path.stem).open("wb") as target:
            _copy_until_damage(packed, target, Allowance(path))

    return unpacked(path, fill) / path.stem


def _copy_until_damage(packed: Any, target: IO[bytes], allowance: Allowance) -> None:
    try:
        while block := packed.read1(_BLOCK_BYTES):
            allowance.spend(len(block))
            target.write(block)
    except (EOFError, zstd.ZstdError):
        pass  # the bag's reader finds the file cut off, and says so
