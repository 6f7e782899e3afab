"""A corpus to Parquet shards, on one machine or on Ray. docs/corpora.md describes the inputs and the folder.

A run surveys its input, which cuts the rows into parts, and then makes a shard of each part that lacks one. A shard
depends on its part alone and appears whole or not at all, so a part may be tried any number of times, by anyone.
"""

import os
from importlib.util import find_spec
from pathlib import Path

from lilac_codec.distribution import distribution_name
from lilac_codec.errors import LilacError
from lilac_codec.files.signatures import archive_kind_of_file

STATE = ".lilac-dataset"  # the hidden folder beside the shards
_EXTRAS = {"parquet": ["pyarrow", "filelock"], "ray": ["ray", "pyarrow", "filelock", "pandas"]}


def is_dataset(location: str) -> bool:
    """A folder of shards, or a Parquet file. It needs no extra."""
    path = Path(location)
    if os.path.isdir(path):  # noqa: PTH112 - Path's raises for a name too long
        return (path / STATE).is_dir() or any(path.glob(f"part-{'[0-9]' * 6}.parquet"))
    is_file = os.path.isfile(path)  # noqa: PTH113
    return path.suffix.lower() == ".parquet" or (is_file and archive_kind_of_file(path) == "Parquet")


def require(extra: str) -> None:
    for module in _EXTRAS[extra]:
        if not find_spec(module):
            raise LilacError(f'{module} is not installed; run `pip install "{distribution_name()}[{extra}]"`')
