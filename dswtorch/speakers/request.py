"""The settings of one `track`, from the command or from Python, and what they name."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from dswtorch.errors import InputError
from dswtorch.files import refuse_existing
from dswtorch.settings import settings
from dswtorch.tracking.tracker import Tracker

if TYPE_CHECKING:
    from dswtorch.speakers.geometry.rig import Rig
    from dswtorch.speakers.media.pcm import Stated

Request: TypeAlias = Mapping[str, Any]  # the keys of conf/track.yaml

STANDARD = "-"  # in place of a file: standard input or output
_FOR_SEVERAL = ("jpdaf", "mixture")
_INPUTS = ("audio", "video", "rig", "input", "checkpoint", "face_file")
_OUTPUTS = ("output", "overlay", "rttm_file")
_STATED = ("sample_rate", "channel_count", "sample_format")


def compose(**given: Any) -> Request:
    """The command's defaults, changed by Python arguments. Data in memory passes untouched."""
    if isinstance(given.get("tracker"), Tracker):
        if given.get("checkpoint") is not None:
            raise InputError("give a Tracker as tracker= or as checkpoint=, not both")
        given |= {"checkpoint": given["tracker"], "tracker": "dsw"}
    data = {key: given.pop(key) for key in (*_INPUTS, "channels") if key in given}
    return settings("track", **given) | data


def is_for_several(request: Request) -> bool:
    return request["tracker"]["name"] in _FOR_SEVERAL


def is_standard(value: object) -> bool:
    return isinstance(value, str) and value == STANDARD


def is_piped(request: Request) -> bool:
    """Whether the sound can be read only once, as it comes."""
    audio = request["audio"]
    is_named_pipe = isinstance(audio, str | os.PathLike) and Path(audio).is_fifo()
    return is_standard(audio) or is_named_pipe


def rig_of(request: Request) -> "Rig":
    from dswtorch.speakers.geometry.rig import as_rig

    return as_rig(request["rig"], request.get("channels"))


def stated_of(request: Request) -> "Stated":
    from dswtorch.speakers.media.pcm import Stated

    return Stated(*(request.get(key) for key in _STATED))


def check(request: Request) -> None:
    """Refuse what is wrong whichever tracker runs, before anything slow."""
    recorded = request["audio"] is not None or request["video"] is not None
    if recorded == (request["input"] is not None):
        raise InputError("give either audio= and/or video= with rig=, or input=")
    if recorded and request["rig"] is None:
        raise InputError("a recording needs rig=FILE, which says where its sensors stand")
    for key in (*_STATED, "channels"):
        if not recorded and request.get(key) is not None:
            raise InputError(f"{key}= describes audio=, not input=")
    if not is_for_several(request):
        if request["voices_dir"] is not None or request["rttm_file"] is not None:
            raise InputError("voices_dir= and rttm_file= need tracker=jpdaf or tracker=mixture")
        if request["overlay"] is not None and request["video"] is None:
            raise InputError("overlay= needs video= to draw on")
    taken = {file.resolve() for key in _INPUTS for file in _files(request[key])}
    for key in _OUTPUTS:
        if is_standard(request[key]) and key != "output":
            raise InputError(f"{key}=: only the track can go to standard output; name a file")
        for output in _files(request[key]):
            if output.resolve() in taken:
                raise InputError(f"{output}: is named twice; an output needs a file of its own")
            refuse_existing(output, request["overwrite"])
            taken.add(output.resolve())
    if request["overlay"] is not None:
        from dswtorch.speakers.media.writing import check_video_name

        check_video_name(request["overlay"])


def _files(value: Any) -> Iterator[Path]:
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str | os.PathLike) and not is_standard(item):
            yield Path(item)
