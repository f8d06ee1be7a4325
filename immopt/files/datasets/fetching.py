"""Filling the user's cache with the toolbox's data files. Only `immopt data fetch` calls this."""

import hashlib
import http.client
import os
import time
import urllib.request
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from immopt.files.datasets.catalog import TOOLBOX, cache_folder

ADDRESS = "https://raw.githubusercontent.com/hcarlsso/immoptibox/20afc4809ab55352b12fe268f49417d20ec454a1"

_MOST_BYTES = 2**20  # Thirty times the largest file.
_SECONDS = 30


def _download(address: str) -> bytes:
    data, deadline = b"", time.monotonic() + _SECONDS
    try:
        with urllib.request.urlopen(address, timeout=_SECONDS) as response:
            while len(data) < _MOST_BYTES and (piece := response.read1(2**16)):
                data += piece
                if time.monotonic() > deadline:
                    raise TimeoutError("too slow")
    except (OSError, http.client.HTTPException) as error:
        raise OSError(f"cannot download {address}: {error}. With a copy of the toolbox, use --from") from None
    return data


def _candidates(source: str, file: str) -> Iterator[bytes]:
    """The contents of every file of this name in a folder or zip archive, or at an address."""
    path = Path(source).expanduser()
    if source.startswith(("http://", "https://")):
        yield _download(f"{source.rstrip('/')}/{file}")
    elif path.is_dir():
        for found in (found for depth in range(3) for found in path.glob("*/" * depth + file) if found.is_file()):
            with found.open("rb") as opened:
                yield opened.read(_MOST_BYTES)
    elif path.is_file() and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    if PurePosixPath(name).name == file:
                        with archive.open(name) as member:
                            yield member.read(_MOST_BYTES)
        except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise ValueError(f"cannot read the archive {source}: {error}") from None
    else:
        raise ValueError(f"{source} is not a folder, a zip archive or an http address")


def _is_right(name: str, data: bytes) -> bool:
    return hashlib.sha256(data).hexdigest() == TOOLBOX[name].sha256


def fetch(name: str, source: str | None = None) -> Path:
    """Put one file into the cache, unless it is there. Nothing is stored that fails its SHA-256."""
    target = cache_folder() / f"{name}.dat"
    if target.is_file() and _is_right(name, target.read_bytes()):
        return target
    source = source or ADDRESS
    found = list(_candidates(source, target.name))
    data = next((data for data in found if _is_right(name, data)), None)
    if data is None:
        problem = "does not have the SHA-256 of immoptibox 2.2's file" if found else "was not found"
        raise ValueError(f"{target.name} in {source} {problem}")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(f".{os.getpid()}.part")
    partial.write_bytes(data)
    return partial.replace(target)
