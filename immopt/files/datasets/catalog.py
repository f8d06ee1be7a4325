"""The data sets, and where they are kept."""

import importlib.resources
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

_PACKAGE: Any = importlib.resources.files("immopt")  # Perhaps inside a zip file.
# A wheel has the folder inside the package, and a checkout beside it.
BUNDLED = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"


class ToolboxSet(NamedTuple):
    """One of immoptibox's own files, which immopt does not redistribute."""

    rows: int
    model: str
    sha256: str


TOOLBOX_SOURCE = "H.B. Nielsen, DTU, immoptibox 2.2"
TOOLBOX = {
    "efit2": ToolboxSet(
        40,
        "c1*exp(-z1*t) + c2*exp(-z2*t) + c, with wild points",
        "15fc61baef77c8575309fb26648f3df3c493c8b18d23c840b1d0191aef6661f1",
    ),
    "wild": ToolboxSet(79, "a cubic spline", "d385925653edbc9a7b510d02e5902f94f5bcc11862a56c70161e49a34d52a7a5"),
    "optic": ToolboxSet(
        200,
        "c1*exp(-z1*t) + c2*exp(-z2*t) + c",
        "1c6c838941261b62913ceb28c1758648f644827be4b53da68c72f5276a23e1b3",
    ),
    "osl": ToolboxSet(
        2001,
        "a sum of exponentials and a constant",
        "07ed0661661b723c8fb08aec170491ef9828421215fb8d003c8a59b0c6acc3bf",
    ),
    "peaks": ToolboxSet(
        199,
        "three peaks on a background, or a cubic spline",
        "c46211b458a326328067408f263033f7ae956b2d5e8d10f307b61e50ae9b6024",
    ),
}


def cache_folder() -> Path:
    """Where `immopt data fetch` puts the toolbox's files."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual), "immopt")


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.iterdir() if path.suffix == ".dat") if BUNDLED.is_dir() else []


def _lines(name: str) -> list[str]:
    return (BUNDLED / f"{name}.dat").read_text(encoding="utf-8").splitlines()


def header(name: str) -> dict[str, str]:
    """What a bundled data set says of itself, such as its Model and Source."""
    return dict(line[2:].split(": ", 1) for line in _lines(name) if line.startswith("%") and ": " in line)


def describe() -> list[tuple[str, int, str, str, str]]:
    """For every data set: its name, rows, where it is, a model that fits it, and its source."""
    listed = []
    for name in bundled_names():
        rows = sum(not line.startswith("%") for line in _lines(name))
        listed.append((name, rows, "bundled", header(name)["Model"], header(name)["Source"]))
    for name, known in TOOLBOX.items():
        try:
            place = str(locate(f"{name}.dat"))
        except FileNotFoundError:
            place = "absent; get it with: immopt data fetch"
        listed.append((name, known.rows, place, known.model, TOOLBOX_SOURCE))
    return listed


def locate(name: str | os.PathLike[str]) -> Any:
    """The file that a path or the name of a data set stands for."""
    text = os.fspath(name)
    path = Path(os.path.expanduser(text))
    folders = [Path()]
    if not os.path.dirname(text):
        folders += [Path(folder) for folder in (os.environ.get("IMMOPT_DATA"), cache_folder()) if folder] + [BUNDLED]
    for folder in folders:
        for ending in ("",) if path.suffix else ("", ".dat", ".mat"):
            candidate = folder / f"{path}{ending}"
            if (
                (os.path.exists(candidate) and not os.path.isdir(candidate))
                if isinstance(candidate, Path)
                else candidate.is_file()
            ):
                return candidate
    stem = text.removesuffix(".dat")
    if stem.lower() in bundled_names():  # NIST writes Misra1a.
        return BUNDLED / f"{stem.lower()}.dat"
    if stem in TOOLBOX:
        raise FileNotFoundError(
            f"{stem}.dat belongs to immoptibox and does not come with immopt. Get it with: immopt data fetch "
            f"(add --from FOLDER_OR_ZIP to use your own copy of the toolbox), or load 'synthetic_{stem}'"
        )
    if os.path.isdir(path):
        raise IsADirectoryError(f"{text!r} is a folder, not a data file")
    raise FileNotFoundError(f"no file or data set named {text!r}; the data sets are {', '.join(bundled_names())}")
