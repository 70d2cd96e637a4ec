"""Finding the sequence tables in a folder."""

import re
from pathlib import Path

from dswtorch.errors import InputError

SPLITS = ("train", "val", "test")
# Not .txt: folders of data keep their licences and notes under that suffix.
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")


def find_tables(path: str | Path, split: str | None = None) -> list[Path]:
    """The table files at `path`, a file or a folder, in natural order (s2 before s10).

    With a `split`, they are those in the sub-folder of that name, if there is one. Otherwise they
    are all the files in the folder itself and in its `train/`, `val/` and `test/`.
    """
    path = Path(path)
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"{path}: no such file or folder")
    splits = split_folders(path)
    folders = [splits[split]] if split in splits else [path, *splits.values()]
    files = [file for folder in folders for file in _tables_in(folder)]
    if not files:
        raise InputError(f"{folders[0]}: holds no table ({', '.join(_SUFFIXES)})")
    return files


def split_folders(path: str | Path) -> dict[str, Path]:
    """Those of `train/`, `val/` and `test/` that exist under `path`, in any letter case."""
    children = Path(path).iterdir() if Path(path).is_dir() else ()
    folders = {child.name.lower(): child for child in children if child.is_dir()}
    return {split: folders[split] for split in SPLITS if split in folders}


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts "s2" before "s10"."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def _tables_in(folder: Path) -> list[Path]:
    files: dict[str, Path] = {}
    for file in sorted(folder.iterdir(), key=lambda file: natural_order(file.name)):
        # macOS and Excel leave companions named "._a.csv" and "~$a.xlsx".
        if file.suffix.lower() not in _SUFFIXES or file.name.startswith((".", "~$")):
            continue
        if file.stem in files:
            raise InputError(f"{files[file.stem]} and {file.name} are one sequence; keep one")
        files[file.stem] = file
    return list(files.values())
