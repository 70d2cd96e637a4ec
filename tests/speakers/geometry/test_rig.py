import contextlib
import json
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.camera import Camera
from dswtorch.speakers.geometry.rig import Rig, read_rig, write_rig

CLEAN = "microphones:\n  - [0, -0.05, 0]\n  - [0.01, 0.05, 0]\ncamera:\n  fov_deg: 61\n"
POSITIONS = [[0, -0.05, 0], [0.01, 0.05, 0]]
CAMERA = "\ncamera: {fov_deg: 61}"
LENS = "size: [640, 480], intrinsics: [[500, 0, 320], [0, 500, 240], [0, 0, 1]]"


def rig_from(folder, content):
    path = folder / "my rïg.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_rig(path)


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "code page": ("# Büro\n" + CLEAN).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace("  ", "\t"),
    "case and spaces": CLEAN.replace("microphones", "Microphones ").replace("fov_deg", "FOV deg"),
    "exponents": CLEAN.replace("0.05", "5e-2").replace("0.01", ".01"),
    "quoted": CLEAN.replace("61", '"61"'),
    "typeset": CLEAN.replace("-0.05", "−0.05").replace(", ", ",\u00a0"),
    "json": json.dumps({"microphones": POSITIONS, "camera": {"fov_deg": 61}}, indent="\t"),
    "flat": "mics: [[0, -0.05], [0.01, 0.05]]" + CAMERA,
    "named": "microphones:\n  left: {x: 0, y: -0.05}\n  right: {x: 0.01, y: 0.05, z: 0}" + CAMERA,
    "centimetres": "units: cm\nmicrophones: [[0, -5, 0], [1, 5, 0]]" + CAMERA,
    "notes": "---\nname: desk\nfront_deg:\n" + CLEAN + "...\n",
    "fenced": f"```yaml\n// desk\n{CLEAN}```\n",
    "merge": CLEAN.replace("fov_deg: 61", "<<: {fov_deg: 61}"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_rigs_as_people_save_them(tmp_path, content):
    rig = rig_from(tmp_path, content)
    np.testing.assert_allclose(rig.microphones, POSITIONS)
    assert rig.camera().intrinsics[0, 0] == pytest.approx(320 / math.tan(math.radians(30.5)))
    np.testing.assert_allclose(rig.camera().position, [0.005, 0, 0], atol=1e-12)


def laughs():
    lines = [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 9)]
    return "\n".join(["a0: &a0 [1]", *lines])


REFUSED = [
    ("microphones: [[0, -11, 0], [0, 11, 0]]", "seem to be in centimetres"),
    ("microphones: [[0, -1, 0], [0, 1, 0]]", "seem to be in centimetres"),
    ("microphones:\n - [0, 0, 0]\n - [0,1, 0,2, 0]", "line 3.*not a comma"),
    ("microphones:\n - [0, 0, 0]\n - [0, 5cm, 0]", "line 3.*`5cm`"),
    ("microphones: [[0, 0, 0], [0, .nan, 0]]", "expected a number"),
    ("microphones: [[0, 0, 0], [0, 0, 0]]", "1 and 2 are at one place"),
    ("microphones: [[0, 0, 0], [0, 0, 0.1]]", "above one another"),
    ("microphones: [[0, 0, 0]]", "found 1"),
    ("microfones: [[0, 0, 0]]", "did you mean `microphones`"),
    ("camera: {fov_deg: 1.06}", "radians"),
    ("camera: {fov_deg: 61, fov_deg: 70}", "twice"),
    ("camera: {fov_deg: 61, yaw: 20}", "did you mean `yaw_deg`"),
    ("camera: {fov_deg: 61", "line 1: not valid YAML"),
    ("camera: {intrinsics: [[500, 0, 320], [0, 500, 240], [0, 0, 1]]}", "size"),
    ("camera: {size: [64, 48], intrinsics: [[50, 0, 0], [0, 50, 0], [32, 24, 1]]}", "transposed"),
    (f"camera: {{{LENS}, distortion: [0.1]}}", "found 1"),
    (f"camera: {{{LENS}, world_to_camera: [[2,0,0,0], [0,1,0,0], [0,0,1,0]]}}", "rotation"),
    (f"camera: {{{LENS}, world_to_camera: [[1,0,0,900], [0,1,0,0], [0,0,1,0]]}}", "metres"),
    ("camera: !!python/object/apply:os.getcwd []", "expected `key: value`"),
    ("# nothing", "is empty"),
    ("[" * 5000, "more than 16 levels"),
    ("camera: &a {position: *a}", "contains itself"),
    (laughs(), "more than 100,000 values"),
    ("#" * 1_000_001, "1,000,000"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_bad_rig_gets_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"my rïg.yaml.*{cause}"):
        rig_from(tmp_path, content)


def test_a_foreign_key_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(InputWarning, match="line 6, gain: ignored"):
        rig_from(tmp_path, CLEAN + "gain: 3\n")


def test_an_opencv_calibration_in_its_own_file(tmp_path):
    import cv2

    intrinsics, distortion = np.array([[510.0, 0, 322], [0, 505, 238], [0, 0, 1]]), np.full(5, 0.01)
    storage = cv2.FileStorage(str(tmp_path / "lens.yml"), cv2.FILE_STORAGE_WRITE)
    storage.write("image_width", 640)
    storage.write("image_height", 480)
    storage.write("camera_matrix", intrinsics)
    storage.write("distortion_coefficients", distortion[:, None])
    storage.release()
    camera = rig_from(tmp_path, "camera: lens.yml").camera()
    np.testing.assert_allclose(camera.intrinsics, intrinsics)
    np.testing.assert_allclose(camera.distortion, distortion)


def test_a_video_finds_its_camera_by_name(tmp_path):
    rig = rig_from(tmp_path, "cameras: {cam1: {fov_deg: 50}, cam10: {fov_deg: 50, yaw_deg: 90}}")
    assert rig.camera("take_Cam10.mp4").yaw == pytest.approx(math.pi / 2)
    with pytest.raises(InputError, match="several cameras"):
        rig.camera("video.mp4")


def test_a_line_array_faces_its_camera_or_its_stated_front(tmp_path):
    line = "microphones: [[-0.1, 0, 0], [0, 0, 0], [0.1, 0, 0]]\n"
    with_camera = rig_from(tmp_path, line + "camera: {fov_deg: 61, yaw_deg: -80}")
    assert with_camera.broadside() == pytest.approx(-math.pi / 2)
    assert rig_from(tmp_path, line + "front_deg: 60").broadside() == pytest.approx(math.pi / 2)
    with pytest.raises(InputError, match="front_deg: 90"):
        rig_from(tmp_path, line).broadside()


@given(arrays(float, (4, 3), elements=st.floats(-0.04, 0.04)), st.floats(-3, 3), st.floats(0.3, 2))
def test_a_written_rig_reads_back(tmp_path_factory, jitter, yaw, fov):
    microphones = jitter + 0.1 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    camera = Camera.from_fov(fov, (320, 200), (0.5, 0.1, 0.2), yaw)
    path = tmp_path_factory.getbasetemp() / "written.yaml"
    write_rig(Rig(microphones, {"left": camera}, front=yaw), path)
    rig, point = read_rig(path), camera.back_project(np.array([[10.0, 20.0]]), 2.0)
    np.testing.assert_allclose(rig.microphones, microphones, atol=1e-6)
    np.testing.assert_allclose(rig.cameras["left"].project(point), [[10, 20]], atol=1e-4)
    assert rig.front == pytest.approx(yaw, abs=1e-6)


@settings(max_examples=150)
@given(
    st.integers(0, 150), st.integers(0, 12), st.text("[]{}:,-&*!|>#'\"\n .019e%?ax\0é", max_size=5)
)
def test_a_damaged_rig_is_read_or_refused_but_never_crashes(tmp_path_factory, at, cut, insert):
    text = CLEAN.replace("\n  fov_deg: 61", f" {{{LENS}}}")
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        rig = rig_from(tmp_path_factory.getbasetemp(), text[:at] + insert + text[at + cut :])
        assert np.isfinite(rig.centre).all()
