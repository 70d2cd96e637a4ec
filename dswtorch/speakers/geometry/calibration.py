"""Cameras from files: by field of view, or calibrated as this project, OpenCV or ROS saves them."""

import math
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dswtorch.errors import InputWarning
from dswtorch.speakers.geometry import lenses
from dswtorch.speakers.geometry.camera import Camera, pose
from dswtorch.speakers.geometry.document import Entry, read_document

_PLACEMENT = ("position", "yaw_deg", "pitch_deg")
_KEYS = (
    *("fov_deg", "lens", "mirrored", "size", "intrinsics", "distortion", "world_to_camera"),
    *(*_PLACEMENT, "start_time", "fps", "calibration"),
    *("image_width", "image_height", "distortion_model", "fisheye_model"),
)
_SYNONYMS = {
    **dict.fromkeys(("cameramatrix", "intrinsicmatrix", "k", "mtx"), "intrinsics"),
    **dict.fromkeys(("distortioncoefficients", "distortioncoeffs", "distcoeffs"), "distortion"),
    **dict.fromkeys(("distcoeff", "dist", "d"), "distortion"),
    **dict.fromkeys(("resolution", "cameraresolution", "imagesize", "dim"), "size"),
    "imagewidth": "image_width",
    "imageheight": "image_height",
    **dict.fromkeys(("fisheye", "usefisheye"), "fisheye_model"),
    "projection": "lens",
    "mirror": "mirrored",
}
# What OpenCV's samples and ROS write beside a calibration: its board, its views and its errors.
_REPORT = re.compile(
    r"calibration(time|date)|(n|nrof)frames|framescount|board(width|height)|(square|marker)size"
    r"|(fix)?aspectratio|flags|flagvalue|.*reprojectionerrors?|rms|.*stddev|extrinsicparameters"
    r"|(image|grid|object)points|[rt]vecs|cameraname|(rectification|projection)matrix"
    r"|ret|rostopic|camoverlaps"
)
_PINHOLE_MODELS = ("plumb_bob", "rational_polynomial", "radtan")
_FISHEYE_MODELS = ("equidistant", "fisheye", "kannala_brandt")
_LARGEST_LIKELY_TANGENTIAL = 0.02
_WIDEST_LIKELY_PINHOLE = 120  # degrees
_MAX_SIDE = 32_768


def read_cameras(path: str | Path) -> dict[str, Camera]:
    """The cameras of a file that maps names to calibrations, such as `cameras.json`."""
    return parse_cameras(read_document(path), np.zeros(3))


def parse_cameras(entry: Entry, centre: np.ndarray) -> dict[str, Camera]:
    """Named cameras, or the name of a file of them. One with no position is at `centre` (3,)."""
    return {name: parse_camera(one, centre) for name, one in _follow(entry).mapping().items()}


def parse_camera(entry: Entry, centre: np.ndarray) -> Camera:
    """One camera, or the name of its file. With no position it is at `centre` (3,)."""
    entry = _follow(entry)
    fields = _fields(entry)
    if "calibration" in fields:
        fields = _fields(_follow(fields["calibration"])) | fields
    if ("fov_deg" in fields) == ("intrinsics" in fields):
        raise entry.error("a camera needs either `fov_deg` or `intrinsics`, and not both")
    size, lens = _size(fields), _lens(fields)
    if "fov_deg" in fields:
        if "distortion" in fields:
            raise fields["distortion"].error("needs `intrinsics` in place of `fov_deg`")
        fov = _field_of_view(fields["fov_deg"], lens)
        camera = Camera.from_fov(fov, size or (640, 480), lens=lens or "pinhole")
    elif size is None:
        raise entry.error(
            "`intrinsics` need the picture's `size: [width, height]`; to add it to a file's, "
            "write `camera: {calibration: FILE, size: [640, 480]}`"
        )
    else:
        camera = Camera(size, _intrinsics(fields["intrinsics"], size), pose(centre))
        distortion = _distortion(fields, lens or "pinhole")
        camera = replace(camera, distortion=distortion, lens=lens or "pinhole")
        if lens is None:
            _doubt_pinhole(camera, fields["intrinsics"])
    return replace(
        camera,
        mirrored="mirrored" in fields and fields["mirrored"].flag(),
        world_to_camera=_world_to_camera(fields, centre),
        start_time=fields["start_time"].number(-1e6, 1e6) if "start_time" in fields else 0.0,
        fps=fields["fps"].number(0.1, 10_000) if "fps" in fields else None,
    )


def describe_camera(camera: Camera) -> dict[str, Any]:
    """The entry that `parse_camera` reads back as `camera`."""
    entry: dict[str, Any] = {
        "size": list(camera.size),
        "intrinsics": camera.intrinsics.round(9).tolist(),
        "distortion": camera.distortion.tolist(),
        "world_to_camera": camera.world_to_camera.round(9).tolist(),
        "start_time": float(camera.start_time),
    }
    entry |= {"lens": camera.lens} if camera.lens != "pinhole" or _seems_fisheye(camera) else {}
    entry |= {"mirrored": True} if camera.mirrored else {}
    return entry | ({"fps": float(camera.fps)} if camera.fps else {})


def parse_point(entry: Entry) -> np.ndarray:
    """`[x, y, z]`, `[x, y]` or `{x: …, y: …, z: …}`, as (3,)."""
    if entry.is_mapping:
        fields = entry.fields("xyz")
        if not {"x", "y"} <= fields.keys():
            raise entry.error("a position needs `x` and `y`")
        return np.array([fields[axis].number() if axis in fields else 0.0 for axis in "xyz"])
    values = [item.number() for item in entry.items()]
    if len(values) not in (2, 3):
        raise entry.error(
            f"a position is [x, y, z], but this has {len(values)} numbers; "
            "write decimals with a point, not a comma"
        )
    return np.array([*values, 0.0][:3])


def _follow(entry: Entry) -> Entry:
    if entry.text is None:
        return entry
    path = entry.path.parent / entry.text.replace("\\", "/")
    if len(entry.text) > 255 or not path.is_file():
        raise entry.error(f"expected `key: value` entries or a file, not `{entry.text[:60]}`")
    return read_document(path)


def _fields(entry: Entry) -> dict[str, Entry]:
    if list(written := entry.mapping()) == ["cam0"]:  # Kalibr's
        return _fields(written["cam0"])
    model = written["camera_model"].text if "camera_model" in written else None
    if "xi" in written or model in ("omni", "ds", "eucm"):
        key = written.get("xi") or written["camera_model"]
        raise key.error("this model of a lens is not known; calibrate it with cv2.fisheye")
    # Kalibr calls a fisheye a pinhole too, so that says no more than a comment.
    notes = {"cameramodel": "comment"} if model == "pinhole" else {}
    return entry.fields(_KEYS, _SYNONYMS | notes, _REPORT)


def _lens(fields: dict[str, Entry]) -> str | None:
    """The lens that is named in our words, OpenCV's or those of ROS, if any is."""
    named: dict[str, Entry] = {}
    if entry := fields.get("lens"):
        name = (entry.text or "").lower()
        name = lenses.SYNONYMS.get(name, name)
        if name not in lenses.NAMES:
            raise entry.error(f"expected one of {', '.join(lenses.NAMES)}")
        named[name] = entry
    if entry := fields.get("fisheye_model"):
        named["fisheye" if entry.flag() else "pinhole"] = entry
    if entry := fields.get("distortion_model"):
        if entry.text not in (*_PINHOLE_MODELS, *_FISHEYE_MODELS):
            raise entry.error(f"expected {', '.join(_PINHOLE_MODELS)} or equidistant")
        named["fisheye" if entry.text in _FISHEYE_MODELS else "pinhole"] = entry
    if len(named) > 1:
        raise [*named.values()][-1].error(f"the lens is said to be both {' and '.join(named)}")
    return next(iter(named), None)


def _field_of_view(entry: Entry, lens: str | None) -> float:
    degrees, widest = entry.number(0, 360), lenses.WIDEST.get(lens or "pinhole", 360)
    hint = "name it with `lens: fisheye`, or `lens: equirectangular` for a panorama"
    if degrees <= math.tau and (degrees <= math.pi or lens not in (None, "pinhole")):
        raise entry.error(f"{degrees:g} looks like radians; give degrees")
    if degrees > widest:
        cause = f"{degrees:g} is wider than a {lens or 'pinhole'} lens can see"
        raise entry.error(cause if lens else f"{cause}; {hint}")
    if lens is None and degrees > _WIDEST_LIKELY_PINHOLE:
        message = (
            f"{entry.place}: a lens of {degrees:g}° is seldom a pinhole, as which it is taken; "
            f"{hint}, or confirm it with `lens: pinhole`"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return math.radians(degrees)


def _seems_fisheye(camera: Camera) -> bool:
    """`cv2.fisheye` gives four coefficients. A pinhole's last two of four are small."""
    if len(camera.distortion) != 4 or not camera.distortion.any():
        return False
    is_wide = camera.size[0] / camera.intrinsics[0, 0] > math.radians(_WIDEST_LIKELY_PINHOLE)
    return bool(is_wide or np.abs(camera.distortion[2:]).max() > _LARGEST_LIKELY_TANGENTIAL)


def _doubt_pinhole(camera: Camera, entry: Entry) -> None:
    if _seems_fisheye(camera):
        message = (
            f"{entry.place}: is taken for a pinhole, but its four coefficients seem to be those "
            "of cv2.fisheye; add `lens: fisheye`, or confirm it with `lens: pinhole`"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _size(fields: dict[str, Entry]) -> tuple[int, int] | None:
    if "size" in fields:
        sides = fields["size"].items()
        if len(sides) != 2 or fields["size"].is_mapping:
            raise fields["size"].error("expected [width, height]")
    elif "image_width" in fields and "image_height" in fields:
        sides = [fields["image_width"], fields["image_height"]]
    else:
        return None
    return round(sides[0].number(2, _MAX_SIDE)), round(sides[1].number(2, _MAX_SIDE))


def _intrinsics(entry: Entry, size: tuple[int, int]) -> np.ndarray:
    if len(values := entry.numbers()) == 4:
        fx, fy, cx, cy = values
        matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    else:
        matrix = entry.array(3, 3)
    if not np.allclose(matrix[2], [0, 0, 1]) or min(matrix[0, 0], matrix[1, 1]) <= 0:
        raise entry.error("expected [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]; is it transposed?")
    if not (1 <= matrix[0, 2] <= size[0] and 1 <= matrix[1, 2] <= size[1]):
        raise entry.error(f"cx and cy must be pixels inside the {size[0]}x{size[1]} picture")
    return matrix


def _distortion(fields: dict[str, Entry], lens: str) -> np.ndarray:
    if "distortion" not in fields:
        return np.zeros(4)
    values = fields["distortion"].numbers()
    if lens != "pinhole":
        if values[4 if lens == "fisheye" else 0 :].any():
            takes = "OpenCV's 4 coefficients" if lens == "fisheye" else "no distortion"
            raise fields["distortion"].error(f"`lens: {lens}` takes {takes}")
        return np.pad(values, (0, 4))[:4]
    if len(values) not in (0, 4, 5, 8, 12, 14):
        raise fields["distortion"].error(
            f"expected OpenCV's 4, 5, 8, 12 or 14 coefficients, found {len(values)}"
        )
    return values if len(values) else np.zeros(4)


def _world_to_camera(fields: dict[str, Entry], centre: np.ndarray) -> np.ndarray:
    if "world_to_camera" not in fields:
        position = parse_point(fields["position"]) if "position" in fields else centre
        if np.linalg.norm(position - centre) > 50:
            raise fields["position"].error("is over 50 m from the microphones; give metres")
        yaw = fields["yaw_deg"].number(-360, 360) if "yaw_deg" in fields else 0.0
        pitch = fields["pitch_deg"].number(-90, 90) if "pitch_deg" in fields else 0.0
        return pose(position, math.radians(yaw), math.radians(pitch))
    entry = fields["world_to_camera"]
    if clash := [key for key in _PLACEMENT if key in fields]:
        raise entry.error(f"already places the camera; leave out `{clash[0]}`")
    values = entry.numbers()
    homogeneous = len(values) == 16 and np.allclose(values[12:], [0, 0, 0, 1])
    matrix = values[:12].reshape(3, 4) if homogeneous else entry.array(3, 4)
    rotation = matrix[:, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=0.02) or np.linalg.det(rotation) < 0:
        raise entry.error("the first three columns must be a rotation, and the fourth a shift")
    if np.linalg.norm(matrix[:, 3] + rotation @ centre) > 50:
        raise entry.error("puts the camera over 50 m from the microphones; give metres")
    return matrix
