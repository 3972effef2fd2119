"""A folder in which d2swarm replaces its own files, and never touches another."""

import contextlib
from collections.abc import Collection, Iterable
from pathlib import Path

from d2swarm_core.errors import InputError

_LIST_HEADER = "# The files that d2swarm wrote here, and will replace. Format 1."


class OwnedFolder:
    """A name goes on the folder's list before its file is made, so that even a killed run leaves a true list."""

    def __init__(self, path: Path, content: str = "files") -> None:
        """Each kind of `content` has a list of its own, so a run never deletes a simulated recording."""
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and the results need a folder there. Choose another --out.")
        self.path, self._list = path, path / f".d2swarm-{content}"
        self._names = self._read_list()

    def require_free(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._names and ((self.path / name).exists() or (self.path / name).is_symlink()):
                raise InputError(
                    f"{self.path / name} was not written by d2swarm, and would be overwritten. "
                    "Move it, or choose another --out."
                )

    def clear(self, keep: Collection[Path] = ()) -> None:
        """Delete what was written here before, but for the resolved paths in `keep`."""
        inside = self.path.resolve()
        files = {name: (self.path / name).resolve() for name in self._names}
        kept = {name for name, file in files.items() if file in keep}
        for name, file in files.items():
            if name not in kept and file == inside / name and file.is_file():  # a link may lead to a user's file
                file.unlink()
        for folder in sorted({parent for name in files for parent in Path(name).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):
                (self.path / folder).rmdir()
        self._list.unlink(missing_ok=True)
        self._names = set()
        for name in sorted(kept):
            self._add_to_list(name)
        if files and self.path.name.startswith("uav"):
            with contextlib.suppress(OSError):
                self.path.rmdir()

    def claim(self, name: str) -> Path:
        """The path of a file that is about to be written. Its folder exists afterwards."""
        file = self.path / name
        if name not in self._names:
            self.require_free([name])
            self.path.mkdir(parents=True, exist_ok=True)
            self._add_to_list(name)
        file.parent.mkdir(parents=True, exist_ok=True)
        return file

    def write(self, name: str, content: bytes | str) -> Path:
        """Replace a file at once: whatever happens, it is the old one or the new one, whole."""
        file, draft = self.claim(name), self.claim(".d2swarm-draft")
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(file)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise OSError(error.errno, error.strerror, str(file)) from None
        return file

    def _add_to_list(self, name: str) -> None:
        with self._list.open("a", encoding="utf-8") as file:
            file.write(f"{name}\n" if file.tell() else f"{_LIST_HEADER}\n{name}\n")
        self._names.add(name)

    def _read_list(self) -> set[str]:
        lines = self._list.read_text("utf-8", "replace").splitlines() if self._list.is_file() else []
        if lines and lines[0] != _LIST_HEADER:
            raise InputError(f"{self.path} was written by a newer d2swarm. Upgrade, or choose another --out.")
        return {name for name in lines[1:] if name and not Path(name).is_absolute() and ".." not in Path(name).parts}
