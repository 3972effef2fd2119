"""Zip and tar archives. Images are read where they are; the few other files are unpacked into the cache."""

import lzma
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_ARCHIVE_FILES, MAX_BAG_CHUNK_BYTES
from d2swarm_io.recordings.unpacking import Allowance, unpacked

SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".bmp")
_UNUSED_SUFFIXES = (".ply", ".pdf", ".pcd")
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)

_Member = tuple[PurePosixPath, Callable[[], IO[bytes] | None]]  # its name, and what opens it


class Archive:
    """`folder` holds all but the images, which `read` gives by the path that they would have there."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_zip = path, path.suffix.lower() == ".zip"
        self._is_seekable = self._is_zip or _is_plain_tar(path)
        self._images: dict[PurePosixPath, str | tuple[int, int]] = {}  # a zip's name, or a tar's offset and size
        try:
            if self._is_seekable:  # refuse before anything is written
                with self._members() as members:
                    for _ in members:
                        pass
            self.folder = unpacked(path, self._unpack)
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged or cut off ({error}). Copy or download it again.") from error

    def read(self, path: Path) -> bytes:
        place = self._images.get(PurePosixPath(path.relative_to(self.folder)))
        if place is None:
            return path.read_bytes()
        if isinstance(place, tuple):
            with self._path.open("rb") as file:
                file.seek(place[0])
                return file.read(min(place[1], MAX_BAG_CHUNK_BYTES))
        try:
            with _open_zip(self.folder, self._path, os.getpid()).open(place) as member:
                return member.read(MAX_BAG_CHUNK_BYTES)
        except _DAMAGE as error:
            raise OSError(f"it is damaged in the archive ({error})") from error

    def _unpack(self, folder: Path) -> None:
        with self._members() as members:
            for name, open_member in members:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                if (
                    name not in self._images
                    and name.suffix.lower() not in _UNUSED_SUFFIXES
                    and (packed := open_member())
                ):
                    with packed, (folder / name).open("wb") as target:
                        shutil.copyfileobj(packed, target)

    @contextmanager
    def _members(self) -> Iterator[Iterator[_Member]]:
        if self._is_zip:
            with zipfile.ZipFile(self._path) as zipped:
                files = (each for each in zipped.infolist() if not each.is_dir())
                yield self._checked((f.filename, f.file_size, f.filename, partial(zipped.open, f)) for f in files)
        else:
            with tarfile.open(self._path) as tarred:
                entries = (
                    (f.name, f.size, (f.offset_data, f.size), partial(tarred.extractfile, f) if f.isfile() else None)
                    for f in tarred
                )
                yield self._checked(entries)

    def _checked(self, entries: Iterator[tuple[str, int, Any, Any]]) -> Iterator[_Member]:
        """Plain files within the limits. Links are left out, so nothing can lead outside the folder."""
        allowance = Allowance(self._path)
        for count, (text, size, place, open_member) in enumerate(entries):
            name = PurePosixPath(text.replace("\\", "/"))
            if name.is_absolute() or ".." in name.parts:
                raise InputError(f"{self._path} holds the path {text!r}, which leads outside it. It is not unpacked.")
            if count >= MAX_ARCHIVE_FILES:
                raise InputError(f"{self._path} holds over the limit of {MAX_ARCHIVE_FILES} files.")
            allowance.spend(max(size, tarfile.BLOCKSIZE))
            if open_member and name.parts and "__MACOSX" not in name.parts:
                if self._is_seekable and name.parent.name.lower() == "data" and name.suffix.lower() in _IMAGE_SUFFIXES:
                    self._images[name] = place
                yield name, open_member


def _is_plain_tar(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(262)[257:] == b"ustar"


@lru_cache(maxsize=8)
def _open_zip(version: Path, path: Path, process: int) -> zipfile.ZipFile:
    """Kept open, since opening reads the whole directory; once per process, since forks share a file's position."""
    return zipfile.ZipFile(path)
