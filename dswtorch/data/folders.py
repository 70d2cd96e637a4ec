"""Finding the sequences in a folder: tables, log folders and bags."""

import enum
import re
import warnings
from pathlib import Path

from dswtorch.data.formats import read_sheet
from dswtorch.errors import InputError

SPLITS = ("train", "val", "test")
# Not .txt: folders of data keep their licences and notes under that suffix.
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_BAG_SUFFIXES = (".bag", ".mcap", ".db3")


class Content(enum.Enum):
    """What a table file holds."""

    SEQUENCE = enum.auto()
    STREAM = enum.auto()
    TRACK = enum.auto()
    UNREADABLE = enum.auto()


def find_tables(path: str | Path, split: str | None = None) -> list[Path]:
    """The sequences at `path`, which is one or a folder of them, in natural order (s2 before s10).

    With a `split`, they are those in the sub-folder of that name, if there is one. Otherwise they
    are all those in the folder itself and in its `train/`, `val/` and `test/`.
    """
    path = Path(path)
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"{path}: no such file or folder")
    splits = split_folders(path)
    folders = [splits[split]] if split in splits else [path, *splits.values()]
    files = [file for folder in folders for file in _sequences_in(folder)]
    if not files:
        raise InputError(
            f"{folders[0]}: holds no table ({', '.join(_SUFFIXES)}), log folder or bag"
        )
    return files


def sequence_name(path: Path) -> str:
    return path.resolve().name if path.is_dir() else path.stem


def is_bag(path: Path) -> bool:
    if path.is_dir():
        stored = (child.suffix.lower() in _BAG_SUFFIXES for child in path.iterdir())
        return (path / "metadata.yaml").is_file() and any(stored)
    return path.suffix.lower() in _BAG_SUFFIXES


def is_log(folder: Path) -> bool:
    """Whether the tables in a `folder` are the streams of one sequence, and not sequences."""
    files = table_files(folder)
    if any(file.stem.lower() == "truth" and content_of(file) is Content.STREAM for file in files):
        return len(files) > 1
    decisive = (Content.STREAM, Content.SEQUENCE)
    return (
        next((kind for kind in map(content_of, files) if kind in decisive), None) is Content.STREAM
    )


def content_of(file: Path) -> Content:
    """Judged by the header alone."""
    try:
        with warnings.catch_warnings(action="ignore"):
            names = read_sheet(file, "time", header_only=True).columns
    except InputError:  # which reading the file will raise again
        return Content.UNREADABLE
    owners = {name.partition(".")[0] for name in names if "." in name}
    if owners and all(name.endswith(".weight") for name in names if "." in name):
        return Content.TRACK
    own_only = owners <= {"truth"} & {file.stem.lower()}
    return Content.STREAM if own_only and "stream" not in names else Content.SEQUENCE


def split_folders(path: str | Path) -> dict[str, Path]:
    """Those of `train/`, `val/` and `test/` that exist under `path`, in any letter case."""
    children = Path(path).iterdir() if Path(path).is_dir() else ()
    folders = {child.name.lower(): child for child in children if child.is_dir()}
    return {split: folders[split] for split in SPLITS if split in folders}


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts "s2" before "s10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def table_files(folder: Path, each: str = "sequence") -> list[Path]:
    files: dict[str, Path] = {}
    for file in _visible(folder):
        if file.suffix.lower() not in _SUFFIXES or file.is_dir():
            continue
        if file.stem in files:
            raise InputError(f"{files[file.stem]} and {file.name} are one {each}; keep one")
        files[file.stem] = file
    return list(files.values())


def _visible(folder: Path) -> list[Path]:
    # macOS and Excel leave companions named "._a.csv" and "~$a.xlsx".
    children = (child for child in folder.iterdir() if not child.name.startswith((".", "~$")))
    return sorted(children, key=lambda child: natural_order(child.name))


def _sequences_in(folder: Path) -> list[Path]:
    if is_bag(folder) or is_log(folder):
        return [folder]
    tables = table_files(folder)
    if any(content_of(file) is Content.SEQUENCE for file in tables):
        return tables
    children = [child for child in _visible(folder) if child.name.lower() not in SPLITS]
    logs = [child for child in children if is_bag(child) or (child.is_dir() and is_log(child))]
    # Beside logs, other tables are somebody's notes or tracks.
    return logs or tables
