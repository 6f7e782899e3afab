"""Model files on the Hugging Face hub. The client library is imported only for a download."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from lilac_codec.errors import ModelError

SCHEME = "hf://"

_PART = r"\w[\w.-]*"
_ADDRESS = re.compile(
    rf"(?P<repository>{_PART}/{_PART})(?:@(?P<revision>{_PART}))?(?:/(?P<file>{_PART}(?:/{_PART})*))?", re.ASCII
)
_FILE_SUFFIXES = (".safetensors", ".pt", ".pth", ".ckpt", ".bin", ".lilac", ".npy", ".toml", ".json", ".wav", ".flac")
_USUAL_FOLDERS = ("checkpoints", "data", "experiments", "models", "out", "outputs", "runs", "tmp", "weights")


@dataclass(frozen=True)
class Address:
    repository: str
    revision: str | None = None
    file: str | None = None


def parse_address(text: str) -> Address | None:
    """`hf://OWNER/NAME[@REVISION][/FILE]`, or a bare `OWNER/NAME[@REVISION]` that does not look like a path."""
    match = _ADDRESS.fullmatch(text.removeprefix(SCHEME))
    if text.startswith(SCHEME):
        if not match:
            raise ModelError(f"{text}: not a hub address; write {SCHEME}OWNER/NAME[@REVISION][/FILE]")
    elif not match or match["file"] or _looks_like_path(text):
        return None
    return Address(**match.groupdict())


def _looks_like_path(text: str) -> bool:
    """A slip in a path must fail here and at once, not travel to the hub as a repository's name."""
    folders: list[str] = list(_USUAL_FOLDERS)
    with suppress(OSError):
        folders += [entry.name.lower() for entry in Path().iterdir()]
    first = text.partition("/")[0].lower()
    return text.lower().endswith(_FILE_SUFFIXES) or bool(get_close_matches(first, folders, cutoff=0.75))


def download(address: Address, usual_files: Sequence[str]) -> Path:
    """The cached copy of the file that `address` names, or else of the first of `usual_files` that is there."""
    import huggingface_hub as client
    from huggingface_hub import errors

    repository, revision = address.repository, address.revision
    files = [address.file] if address.file else list(usual_files)
    try:
        cached = [f for f in files if isinstance(client.try_to_load_from_cache(repository, f, revision=revision), str)]
        for file in cached or files:
            try:
                if not cached:
                    # Offline, this fails at once, where the download would retry for half a minute.
                    client.get_hf_file_metadata(client.hf_hub_url(repository, file, revision=revision))
                return Path(client.hf_hub_download(repository, file, revision=revision))
            except errors.LocalEntryNotFoundError:
                raise
            except errors.EntryNotFoundError:
                continue
    except errors.GatedRepoError as error:
        raise ModelError(f"{repository}: access is gated; accept its terms and run `hf auth login`") from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        remedy = "check the name, or run `hf auth login` if it is private; 'compact' needs no download"
        raise ModelError(f"{repository}: no such folder here or repository on the hub; {remedy}") from error
    except errors.RevisionNotFoundError as error:
        raise ModelError(f"{repository}: no revision {revision!r}; give a branch, tag or commit of it") from error
    except Exception as error:  # the client's network errors share no base class across its versions
        cause = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        url = client.hf_hub_url(repository, files[0], revision=revision)
        raise ModelError(
            f"{repository}: cannot download the model ({cause}); fetch {url} on a connected machine and give its "
            "path as the model, or use 'compact', which needs no download"
        ) from error
    raise ModelError(f"{repository}: holds no {' or '.join(files)}; name a file as {SCHEME}{repository}/FILE")
