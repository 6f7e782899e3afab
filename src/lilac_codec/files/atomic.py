"""Writes that leave either the whole result under its final name, or nothing."""

from __future__ import annotations

import os
import stat
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from lilac_codec.errors import OutputError, OutputExistsError

PARTIAL_PREFIX = ".lilac-partial-"
UNFINISHED = ".part"


def destination(path: str | os.PathLike[str]) -> Path:
    """Where a write to `path` lands, once links are followed and missing folders are made: `new/../a` is `a`."""
    return Path(os.path.realpath(path))


@contextmanager
def atomic_path(
    path: str | os.PathLike[str], *, suffix: str | None = None, sync: bool = True, overwrite: bool = True
) -> Iterator[Path]:
    """Yield a hidden temporary path, which becomes `path` if the block succeeds. Missing folders are made.

    It keeps the suffix of `path` unless given another. `sync` waits for the disk, to survive a power cut too.
    Without `overwrite`, a file that is there, or that comes while the block runs, raises `OutputExistsError`.
    A file that is replaced passes on its permissions.
    """
    try:
        final = destination(path)
        if final.exists() and not final.is_file():
            raise OutputError(f"{path}: is a folder or a device; name a file")
        if not overwrite:
            refuse_existing(path)
        partial = final.with_name(f"{_mark(final)}-{os.urandom(6).hex()}{suffix or final.suffix}")
        if not final.parent.exists():
            final.parent.mkdir(parents=True, exist_ok=True)
        try:
            if final.exists():  # it may be private, so its successor is never open to others meanwhile
                partial.touch(0o600, exist_ok=False)
            yield partial
            if sync:
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
            if overwrite:
                inherit_permissions(partial, final)
                partial.replace(final)
            elif not _take_free_name(partial, final):
                raise _exists(path)
        finally:
            with suppress(OSError):
                partial.unlink()
    except OSError as error:
        raise cannot_write(path, error) from error


@contextmanager
def atomic_file(path: str | os.PathLike[str], *, sync: bool = True, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """`atomic_path`, opened. It is locked until it has its name, so that `remove_leftovers` passes it over."""
    with (
        ExitStack() as lock,
        atomic_path(path, suffix=UNFINISHED, sync=False, overwrite=overwrite) as partial,
        partial.open("wb+") as file,
    ):
        if sys.platform != "win32" and _lock(file):
            lock.callback(os.close, os.dup(file.fileno()))
        yield file
        if sync:  # through this descriptor, since a lock on an SMB share bars all others
            file.flush()
            os.fsync(file.fileno())


def inherit_permissions(new: Path, old: Path) -> None:
    """Give `new` the mode, group and owner of `old`, as far as there is one and the system allows."""
    with suppress(OSError):  # FAT and many mounts have no permissions
        status = old.stat()
        mode = status.st_mode & 0o777
        if sys.platform != "win32":
            try:
                os.chown(new, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
            except OSError:  # what one group was allowed must not pass to another
                mode &= ~stat.S_IRWXG if new.stat().st_gid != status.st_gid else mode
        new.chmod(mode)


def refuse_existing(path: str | os.PathLike[str]) -> None:
    """An early refusal, which spares the work. Only the write itself can rule out a race."""
    if os.path.lexists(destination(path)):
        raise _exists(path)


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove the temporary files that killed writers of `paths` left, and no one else's."""
    marks = defaultdict(set)
    for path in paths:
        final = destination(path) if os.path.islink(path) else path  # noqa: PTH114 - is_symlink raises when denied
        marks[final.parent].add(_mark(final))
    for folder, ours in marks.items():
        with suppress(OSError):
            for leftover in destination(folder).glob(f"{PARTIAL_PREFIX}*{UNFINISHED}"):
                if leftover.name.rpartition("-")[0] in ours:
                    _remove_unless_in_use(leftover)


def cannot_write(path: str | os.PathLike[str], error: OSError) -> OutputError:
    return OutputError(f"{path}: cannot be written ({error.strerror or error}); make room or choose another path")


def _exists(path: str | os.PathLike[str]) -> OutputExistsError:
    return OutputExistsError(f"{path}: already exists; pass --force to overwrite it, or name another output")


def _take_free_name(partial: Path, final: Path) -> bool:
    """Give `partial` the name `final`, unless that is taken. The file system decides, in one step."""
    try:
        os.link(partial, final)
    except FileExistsError:
        return partial.samefile(final)  # NFS may report its own retry
    except OSError:  # FAT and many mounts have no hard links, so an empty file reserves the name
        try:
            final.touch(exist_ok=False)
        except FileExistsError:
            return False
        try:
            partial.replace(final)
        except OSError:
            final.unlink()
            raise
    return True


def _remove_unless_in_use(leftover: Path) -> None:
    with suppress(OSError):
        with leftover.open("rb+") as file:
            abandoned = _lock(file)
        if abandoned:
            leftover.unlink()


def _lock(file: IO[bytes]) -> bool:
    """False if someone else holds the lock. Windows needs none: it does not remove a file that is open."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # a mount without locks raises another
            return not isinstance(error, BlockingIOError)
    return True


def _mark(final: Path) -> str:
    # A digest, because the name itself may already be as long as the file system allows.
    return f"{PARTIAL_PREFIX}{zlib.crc32(os.fsencode(final.name)):08x}"
