"""Bringing a folder of outputs up to date with its sources, with no stop for a bad one."""

from __future__ import annotations

import errno
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from lilac_codec.bitstream.header import VERSION
from lilac_codec.bitstream.tokens import read_token_file
from lilac_codec.console import progress_bar, warn
from lilac_codec.corpus.digests import content_digest, digest, signature
from lilac_codec.corpus.ledger import Ledger, Made
from lilac_codec.corpus.mirror import Shard
from lilac_codec.corpus.pool import cause, in_threads, share_cores
from lilac_codec.corpus.summary import Summary
from lilac_codec.errors import FormatError, LilacError, NoSoundError, OutputError, OutputExistsError
from lilac_codec.files.atomic import destination, remove_leftovers
from lilac_codec.files.endpoints import Warn
from lilac_codec.files.signatures import kind_of, kind_of_file

if TYPE_CHECKING:
    from lilac_codec.codec import Codec

_BLOCK_BYTES = 1 << 20


class Code(Protocol):
    def __call__(
        self, source: Path, target: Path, *, overwrite: bool, warn: Warn, progress: Callable[..., None]
    ) -> tuple[float, list[Path]]:
        """Code one source. Returns its seconds, and the files that it gave."""


@dataclass
class FolderRun:
    """Without `force`, it replaces only what it made itself from `root` with this model, and what was cut short."""

    root: Path
    out: Path
    suffix: str
    codec: Codec
    code: Code
    options: object  # all else that the outputs depend on, as JSON's types
    shard: Shard
    force: bool
    summary: Summary = field(default_factory=Summary)
    read: Callable[[Path], bytes] | None = None  # gives the content of sources that are no files

    def run(self, pairs: list[tuple[Path, Path]], refused: dict[Path, str], jobs: int | None, *, quiet: bool) -> None:
        """Take this shard's share of all `pairs` of source and target, and fill in the summary."""
        started, ours = time.perf_counter(), self.shard.share(pairs)
        self._ledger = Ledger(self.out, self.shard)
        self._targets = {target.relative_to(self.out).as_posix() for _, target in pairs}
        remove_leftovers(target for _, target in ours)
        self._warn_of_orphans({self._name(source) for source, _ in pairs})

        def update(pair: tuple[Path, Path], check_stop: Callable[..., None]) -> Summary:
            if pair[0] in refused:
                raise OutputError(refused[pair[0]])
            return self._update(*pair, check_stop)

        jobs = 1 if self.codec.runtime.batches else jobs  # more threads gain nothing on a GPU, and crash MPS
        with (
            share_cores(self.codec, jobs, len(ours)) as threads,
            progress_bar("coding", "files", hidden=quiet) as advance,
            closing(in_threads(update, ours, threads)) as results,
        ):
            for done, ((source, target), future) in enumerate(results, 1):
                error = future.exception()
                piece = Summary() if error else future.result()
                if isinstance(error, NoSoundError):
                    piece.pass_over(source)
                    if target.exists():  # it may be all that is left of the sound
                        warn(f"{target}: kept, though its source has no sound now")
                elif isinstance(error, OutputExistsError):  # another run was faster
                    piece.already_done = 1
                elif error:
                    piece.fail(source, cause(source, error))
                self.summary.add(piece)
                advance(done, len(ours))
                if error and getattr(error.__cause__, "errno", None) in {errno.ENOSPC, errno.EDQUOT}:
                    self.summary.not_tried = len(ours) - done  # each would fail the same way
                    break
        for entries in (self.summary.warnings, self.summary.errors):
            entries.sort(key=str)
        self.summary.elapsed = time.perf_counter() - started

    def _update(self, source: Path, target: Path, check_stop: Callable[..., None]) -> Summary:
        before = self._ledger.by_target.get(target.relative_to(self.out).as_posix())
        now = self._describe(source, target, before)
        left = {path for made in self._own_records(now) for path in self._ledger.intact(made)}
        outputs = [target.with_name(name) for name in before.outputs] if before else []
        is_current = before and (before.content, before.options) == (now.content, now.options)
        is_there = not self.force and target.exists()
        if is_there and not left.issuperset(path for path in [target, *outputs] if path.exists()):
            outputs = self._check(source, target, check_stop)
        elif not (is_there and is_current and left.issuperset(outputs)):
            outputs = []
        piece, said = Summary(already_done=int(bool(outputs))), list[str]()
        if not outputs:
            overwrite = self.force or is_there
            seconds, outputs = self.code(source, target, overwrite=overwrite, warn=said.append, progress=check_stop)
            piece.code(source, seconds, said)
        self._ledger.note(replace(now, outputs={path.name: content_digest(path).hex() for path in outputs}))
        for path in left.difference(outputs):  # the source has gained a namesake, or lost a channel
            if not any(map(path.samefile, outputs)):  # as it is where the disk ignores case
                path.unlink()
        return piece

    def _describe(self, source: Path, target: Path, before: Made | None) -> Made:
        """Before the source is coded, so that the next run notices a change meanwhile."""
        try:
            status = "" if self.read else signature(source.stat())
            is_known = before and status and before.signature == status
            content = before.content if before and is_known else content_digest((self.read or Path)(source)).hex()
        except OSError as error:
            raise LilacError(f"{source}: cannot be read ({error.strerror}); check the path") from error
        name = target.relative_to(self.out).as_posix()
        return Made(name, self._name(source), self.suffix, *self._terms, status, content, {})

    def _own_records(self, now: Made) -> list[Made]:
        """Of the files that this source's output takes the place of. Their folder may have been moved since."""
        renamed = [made for made in self._ledger.by_source.get(now.source, ()) if made.target not in self._targets]
        return [
            made
            for made in [*renamed, self._ledger.by_target.get(now.target)]
            if made and (made.suffix, made.model) == (now.suffix, now.model)
            if made.root == now.root or made.content == now.content
        ]

    def _check(self, source: Path, target: Path, check_stop: Callable[..., None]) -> list[Path]:
        """Outputs of which there is no record: they themselves if they are right, or none if they were cut short."""
        with tempfile.TemporaryDirectory(prefix="lilac-") as folder:
            _, fresh = self.code(
                source, Path(folder, target.name), overwrite=True, warn=lambda _: None, progress=check_stop
            )
            outputs = [target.with_name(path.name) for path in fresh]
            whole = list(map(_is_whole, outputs, fresh))  # each of them, since any may be refused
        return outputs if all(whole) else []

    def _warn_of_orphans(self, sources: set[str]) -> None:
        """They may be all that is left of their sources, so they stay."""
        records = [made for made in self._ledger.by_target.values() if made.root == self._terms[0]]
        gone = [made.target for made in records if made.source not in sources and made.target not in self._targets]
        if not self.read and (kept := [path for name in gone if (path := self.out / name).exists()]):
            warn(f"{kept[0]}{f' and {len(kept) - 1:,} more' * (len(kept) > 1)}: kept, though the source is gone")

    def _name(self, source: Path) -> str:
        return source.relative_to(self.root).as_posix()

    @cached_property
    def _terms(self) -> tuple[str, str, str]:
        """The root, model and options of this run's records."""
        model = self.codec.at(self.codec.bitrates[0]).analysis_id
        return digest(str(destination(self.root))).hex(), model.hex(), digest(self.options).hex()


def _is_whole(old: Path, new: Path) -> bool:
    """Whether `old` holds what `new` does. Unless it is only missing or damaged, anything else is refused."""
    if not old.exists():
        return False
    with old.open("rb") as ours, new.open("rb") as theirs:
        head = data = ours.read(_BLOCK_BYTES)
        while data and theirs.read(len(data)) == data:
            data = ours.read(_BLOCK_BYTES)
        if not data:
            return not theirs.read(1)
    if kind_of(head) == kind_of_file(new) == "lilac":  # an earlier release packed the same tokens otherwise
        try:
            first = read_token_file(old, limits=False)
        except FormatError:
            return False
        second = read_token_file(new, limits=False)
        is_older = first.header and first.header.version < VERSION  # else its tags or its compression differ
        if is_older and first.samples == second.samples and np.array_equal(first.tokens, second.tokens):
            return True
    fault = "exists, but was made by another model, from another source or under other options, or was edited"
    raise OutputError(f"{old}: {fault}; pass --force, or name another folder")
