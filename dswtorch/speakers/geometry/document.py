"""YAML, JSON, OpenCV's XML and NumPy's .npz as people save them, with a place on every value."""

import difflib
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import yaml

from dswtorch.data.decoding import check_file, read_text
from dswtorch.errors import InputError, InputWarning

MAX_BYTES = 1_000_000
MAX_DEPTH = 16
MAX_VALUES = 100_000  # counted with aliases expanded

_TYPOGRAPHY = str.maketrans("−–\u00a0“”‘’", "-- \"\"''")
# OpenCV's own first line, a fence copied along from a manual, and a comment in JSON.
_NOT_CONTENT = re.compile(r"^ *(%YAML:|```|//).*", re.MULTILINE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Entry:
    """One value of a document, which knows where it stands so that messages can say so."""

    node: yaml.Node
    path: Path
    name: str = ""

    @property
    def place(self) -> str:
        mark = self.node.start_mark
        line = f"{self.path}, line {mark.line + 1}" if mark else str(self.path)
        return f"{line}, {self.name}" if self.name else line

    @property
    def text(self) -> str | None:
        """The value if it is a single one, not a list or a mapping."""
        return self.node.value.strip() if isinstance(self.node, yaml.ScalarNode) else None

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def mapping(self) -> dict[str, "Entry"]:
        """The entries by their keys as written. Keys with an empty value are left out."""
        if not self.is_mapping:
            raise self.error("expected `key: value` entries (mind the space after the colon)")
        own: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        for key_node, node in self.node.value:
            key = Entry(key_node, self.path, self.name)
            if key.text is None:
                raise key.error("a key must be a plain name")
            entry = Entry(node, self.path, f"{self.name}.{key.text}".lstrip("."))
            if key.text == "<<":
                merged |= entry.mapping()
            elif key.text in own:
                raise key.error(f"`{key.text}` is given twice")
            else:
                own[key.text] = entry
        empty = ("", "~", "null", "Null", "NULL", "None")
        return {key: entry for key, entry in (merged | own).items() if entry.text not in empty}

    def fields(
        self,
        known: Collection[str],
        synonyms: Mapping[str, str] | None = None,
        unused: re.Pattern | None = None,
    ) -> dict[str, "Entry"]:
        """The `known` entries, in any letter case. A misspelt key stops; a foreign one warns.

        Keys that match `unused` are passed over. It and `synonyms` know them without underscores.
        """
        found: dict[str, Entry] = {}
        for written, entry in self.mapping().items():
            key = re.sub(r"[\s-]+", "_", written.lower())
            key = (synonyms or {}).get(key.replace("_", ""), key)
            if key in found:
                raise entry.error(f"`{key}` is given twice")
            if key in known:
                found[key] = entry
            elif unused and unused.fullmatch(key.replace("_", "")):
                continue
            elif close := _resembling(key, known):
                raise entry.error(f"unknown key; did you mean `{close[0]}`?")
            elif key not in ("name", "description", "comment", "notes"):
                message = f"{entry.place}: ignored; the keys here are {', '.join(known)}"
                warnings.warn(message, InputWarning, stacklevel=2)
        return found

    def items(self) -> list["Entry"]:
        """The members of a list, or the values of a mapping, in the file's order."""
        if self.text is not None:
            raise self.error(f"expected a list, not `{self.text[:40]}`")
        if self.is_mapping:
            return list(self.mapping().values())
        return [Entry(node, self.path, self.name) for node in self.node.value]

    def number(self, low: float = -1e9, high: float = 1e9) -> float:
        if self.text is None or not _NUMBER.fullmatch(self.text):
            found = "a list or mapping" if self.text is None else f"`{self.text[:40]}`"
            raise self.error(f"expected a number with a decimal point and no unit, not {found}")
        value = float(self.text)
        if not low <= value <= high:
            raise self.error(f"{self.text} is outside {low:g} to {high:g}")
        return value

    def flag(self) -> bool:
        text = (self.text or "").lower()
        if text not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
            raise self.error("expected true or false")
        return text in ("true", "yes", "on", "1")

    def numbers(self) -> np.ndarray:
        """Every number of a nested list, or of a matrix as OpenCV and ROS write it, flat."""
        if self.is_mapping:
            if "data" not in self.mapping():
                raise self.error("expected a list of numbers")
            return self.mapping()["data"].numbers()
        rows = [
            [item.number()] if item.text is not None else item.numbers() for item in self.items()
        ]
        return np.concatenate(rows) if rows else np.empty(0)

    def array(self, *shape: int) -> np.ndarray:
        values = self.numbers()
        if len(values) != math.prod(shape):
            wanted = " x ".join(map(str, shape))
            raise self.error(f"expected {wanted} numbers, found {len(values)}")
        return values.reshape(shape)


def read_document(path: str | Path) -> Entry:
    """The top entry of a YAML, JSON, XML or .npz file. No tag in the file is acted on."""
    path = Path(path)
    if path.suffix.lower() == ".npz":
        return held_document(_arrays(path), str(path))
    text = read_text(path, MAX_BYTES).translate(_TYPOGRAPHY).expandtabs(4)
    if re.match(r"\s*<(\?xml|opencv_storage)", text):
        return Entry(_xml_node(text.lstrip(), path), path)
    text = _NOT_CONTENT.sub("", text)
    try:
        _check_limits(yaml.parse(text, yaml.BaseLoader), path)
        node = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: not valid YAML or JSON: {error.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: not a YAML or JSON text file") from None
    if node is None:
        raise InputError(f"{path}: is empty")
    return Entry(node, path)


def held_document(value: Any, name: str) -> Entry:
    """Dicts, lists and arrays as an entry, so that they are checked as a file is."""

    def node(value: Any, depth: int) -> yaml.Node:
        if depth > MAX_DEPTH:
            raise InputError(f"{name}: is nested more than {MAX_DEPTH} levels deep, the limit")
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping):
            pairs = [(node(key, depth), node(item, depth + 1)) for key, item in value.items()]
            return yaml.MappingNode("", pairs)
        if isinstance(value, Sequence) and not isinstance(value, str):
            return yaml.SequenceNode("", [node(item, depth + 1) for item in value])
        return yaml.ScalarNode("", str(value))

    return Entry(node(value, 0), Path(name))


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """What `numpy.savez` wrote, as OpenCV's tutorial for Python saves a calibration."""
    check_file(path, MAX_BYTES)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) <= MAX_BYTES:
                with np.load(path, allow_pickle=False) as arrays:
                    if all(max(one.shape, default=0) <= MAX_VALUES for one in arrays.values()):
                        return dict(arrays)
    except (zipfile.BadZipFile, zlib.error, ValueError, AttributeError, EOFError, MemoryError):
        raise InputError(f"{path}: is damaged, or holds more than arrays of numbers") from None
    raise InputError(f"{path}: holds more than 1 MB or {MAX_VALUES:,} values, the limit")


def _xml_node(text: str, path: Path) -> yaml.Node:
    """What OpenCV would have written as YAML. Its own reader gives neither lines nor causes."""
    parser = expat.ParserCreate()
    open_: list[tuple[yaml.Mark, list[tuple[yaml.Node, yaml.Node]], list[str]]] = []

    def start(*_: Any) -> None:
        if len(open_) > MAX_DEPTH:
            raise InputError(f"{path}: is nested more than {MAX_DEPTH} levels deep, the limit")
        open_.append((yaml.Mark("", 0, parser.CurrentLineNumber - 1, 0, None, 0), [], []))

    def end(name: str) -> None:
        mark, children, parts = open_.pop()
        content = "".join(parts).strip()
        words = [content.strip('"')] if content.startswith('"') else content.split() or [""]
        items = [yaml.ScalarNode("", word, mark) for word in words]
        node = items[0] if len(items) == 1 else yaml.SequenceNode("", items, mark)
        value = yaml.MappingNode("", children, mark) if children else node
        open_[-1][1].append((yaml.ScalarNode("", name, mark), value))

    def refuse(*_: Any) -> None:
        raise InputError(f"{path}: has a DOCTYPE, which OpenCV's XML never has")

    start()
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda data: open_[-1][2].append(data)
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: not valid XML: {cause}") from None
    return open_[0][1][0][1]


def _resembling(key: str, known: Collection[str]) -> list[str]:
    """The known keys of which `key` may be a misspelling, or a form with another unit or none."""
    same_stem = [name for name in known if name.split("_")[0] == key.split("_")[0]]
    return difflib.get_close_matches(key, list(known), n=1, cutoff=0.7) or same_stem


def _check_limits(events: Iterator[yaml.Event], path: Path) -> None:
    """Refuse deep or self-multiplying documents before anything recurses into them."""
    values = 0
    anchors: dict[str | None, tuple[int, int]] = {}  # the values under each, and its height
    open_: list[tuple[str | None, int]] = []  # anchor, and the count of values when it opened
    heights = [0]
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            open_.append((event.anchor, values))
            heights.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), height = open_.pop(), heights.pop() + 1
            anchors[anchor] = (values - before, height)
            heights[-1] = max(heights[-1], height)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_):
                raise InputError(f"{path}: `{event.anchor}` contains itself")
            count, height = anchors.get(event.anchor, (1, 0))
            values += count
            heights[-1] = max(heights[-1], height)
        else:
            values += 1
        if len(open_) + heights[-1] > MAX_DEPTH:
            raise InputError(f"{path}: is nested more than {MAX_DEPTH} levels deep, the limit")
        if values > MAX_VALUES:
            raise InputError(f"{path}: holds more than {MAX_VALUES:,} values, the limit")
