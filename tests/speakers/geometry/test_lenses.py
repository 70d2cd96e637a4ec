"""Wide lenses, mirrors, and the calibration files that describe them."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest

from dswtorch.errors import InputError, InputWarning
from dswtorch.speakers.geometry.rig import as_rig, read_rig, write_rig

pytestmark = pytest.mark.filterwarnings("error::dswtorch.InputWarning")

MATRIX = np.array([[230.0, 0, 322], [0, 228, 238], [0, 0, 1]])
BENT = np.array([-0.03, 0.004, -0.002, 0.0003])
POINTS = np.random.default_rng(0).uniform([0.4, -1, -0.6], [2, 1, 0.6], (40, 3))
LOCAL = POINTS[:, None, [1, 2, 0]] * [-1, -1, 1]
STILL = np.zeros(3)


def camera_of(**entries):
    return as_rig({"camera": entries}).camera()


def azimuth_deg(camera, u):
    x, y, _ = camera.back_project(np.array([[u, (camera.size[1] - 1) / 2]]))[0]
    return math.degrees(math.atan2(y, x))


@pytest.mark.parametrize(
    ("lens", "fov", "halfway"),
    [
        ("pinhole", 140, 53.948),
        ("fisheye", 220, 55),
        ("equisolid", 180, 41.410),
        ("stereographic", 180, 53.130),
        ("equirectangular", 360, 90),
        ("cylindrical", 300, 75),
    ],
)
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_angles_of_each_lens(tmp_path, lens, fov, halfway, mirrored):
    write_rig(
        as_rig({"camera": {"fov_deg": fov, "lens": lens, "mirrored": mirrored}}), tmp_path / "r"
    )
    camera = read_rig(tmp_path / "r").camera().resized((1280, 960))
    assert azimuth_deg(camera, 319.5) == pytest.approx(-halfway if mirrored else halfway, abs=1e-3)
    assert abs(azimuth_deg(camera, -0.5)) == pytest.approx(fov / 2)
    assert camera.wraps == (fov == 360)
    back = camera.back_project(camera.project(POINTS), camera.depth(POINTS))
    np.testing.assert_allclose(back, POINTS, atol=1e-5)


def test_a_panoramas_rows_are_latitudes():
    camera = camera_of(fov_deg=360, lens="equirectangular", size=[720, 360])
    behind_and_up = np.array([-1, 1, math.sqrt(2)])
    assert camera.project(behind_and_up) + 0.5 == pytest.approx([90, 90])


def store(path, **entries):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for key, value in entries.items():
        storage.write(key, value)
    storage.release()
    return path


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
@pytest.mark.parametrize("fisheye", [0, 1])
def test_the_files_of_opencvs_sample_project_as_opencv_does(tmp_path, suffix, fisheye):
    bent = BENT if fisheye else np.array([-0.01, 0.001, 0.002, 0.001, 0])
    path = store(
        tmp_path / f"camera.{suffix}",
        calibration_time="Mon Jan  5 10:00:00 2026",
        nr_of_frames=3,
        image_width=640,
        image_height=480,
        board_width=9,
        square_size=50.0,
        fix_aspect_ratio=1.0,
        flags=6158,
        fisheye_model=fisheye,
        camera_matrix=MATRIX,
        distortion_coefficients=bent[:, None],
        avg_reprojection_error=0.25,
        per_view_reprojection_errors=np.ones((3, 1), np.float32),
        extrinsic_parameters=np.ones((3, 6)),
        image_points=np.ones((3, 54, 2), np.float32),
        grid_points=np.ones((54, 3)),
    )
    camera, model = as_rig({"camera": path}).camera(), cv2.fisheye if fisheye else cv2
    pixels = model.projectPoints(np.ascontiguousarray(LOCAL), STILL, STILL, MATRIX, bent)[0][:, 0]
    np.testing.assert_allclose(camera.project(POINTS), pixels, atol=1e-3)
    np.testing.assert_allclose(camera.back_project(pixels, camera.depth(POINTS)), POINTS, atol=1e-4)


def test_other_names_and_a_placement_beside_the_file(tmp_path):
    path = store(tmp_path / "a.xml", cameraMatrix=MATRIX, distCoeffs=BENT[None], rms=0.3)
    camera = camera_of(calibration=path, size=[640, 480], yaw_deg=90, lens="fisheye")
    ros = camera_of(K=MATRIX.ravel(), D=BENT, size=[640, 480], distortion_model="equidistant")
    assert camera.yaw == pytest.approx(math.pi / 2)
    unturned = replace(camera, world_to_camera=ros.world_to_camera)
    np.testing.assert_allclose(unturned.project(POINTS), ros.project(POINTS))


def test_numpys_and_kalibrs_files_and_a_fisheye_that_does_not_say_so(tmp_path):
    views = {"ret": 0.3, "rvecs": np.zeros((9, 3, 1)), "tvecs": np.ones((9, 3, 1))}
    np.savez(tmp_path / "B.npz", mtx=MATRIX, dist=BENT[:, None], **views)
    (tmp_path / "camchain.yaml").write_text(
        f"cam0:\n  camera_model: pinhole\n  distortion_coeffs: {BENT.tolist()}\n"
        "  distortion_model: equidistant\n  intrinsics: [230, 228, 322, 238]\n"
        "  resolution: [640, 480]\n  rostopic: /cam0/image_raw\n"
    )
    saved = {"calibration": tmp_path / "B.npz", "size": [640, 480]}
    expected = cv2.fisheye.projectPoints(LOCAL, STILL, STILL, MATRIX, BENT)[0][:, 0]
    for entries in (saved | {"lens": "fisheye"}, {"calibration": tmp_path / "camchain.yaml"}):
        np.testing.assert_allclose(camera_of(**entries).project(POINTS), expected, atol=0.01)
    with pytest.warns(InputWarning, match="B.npz, mtx.*cv2.fisheye"):
        camera_of(**saved)
    write_rig(as_rig({"camera": saved | {"lens": "pinhole"}}), tmp_path / "rig.yaml")
    assert read_rig(tmp_path / "rig.yaml").camera().lens == "pinhole"


@pytest.mark.parametrize(
    ("array", "cause"), [(np.array([{}]), "more than arrays"), (np.zeros(10**6), "the limit")]
)
def test_a_bad_npz_file_gets_its_cause(tmp_path, array, cause):
    np.savez_compressed(tmp_path / "a.npz", mtx=array)
    with pytest.raises(InputError, match=cause):
        camera_of(calibration=tmp_path / "a.npz")


def test_a_fisheyes_polynomial_does_not_fold_back():
    camera = camera_of(K=MATRIX, D=[-0.1, 0, 0, 0], size=[640, 480], lens="fisheye")
    assert np.isnan(camera.project(np.array([-1, 0.2, 0]))).all()


def test_a_cameras_make_is_no_lens():
    with pytest.warns(InputWarning, match="camera_model: ignored"):
        assert camera_of(fov_deg=60, camera_model="C920").lens == "pinhole"


def test_a_wide_lens_with_no_name_is_doubted():
    with pytest.warns(InputWarning, match="seldom a pinhole"):
        camera_of(fov_deg=150)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"fov_deg": 360}, "lens: equirectangular"),
        ({"fov_deg": 6.28, "lens": "equirectangular"}, "radians"),
        ({"fov_deg": 180, "lens": "dual fisheye"}, "expected one of"),
        ({"fov_deg": 180, "lens": "fisheye", "fisheye_model": 0}, "both fisheye and pinhole"),
        ({"K": MATRIX, "D": BENT, "size": [640, 480], "xi": 1.1}, "xi: this model"),
        ({"intrinsics": [1, 230, 228, 322, 238], "camera_model": "omni"}, "not known"),
        ({"fov_deg": 60, "mirrored": "left"}, "true or false"),
        ({"K": MATRIX, "D": [0.1] * 5, "size": [640, 480], "fisheye_model": 1}, "4 coefficients"),
    ],
)
def test_a_bad_lens_gets_its_cause(entries, cause):
    with pytest.raises(InputError, match=cause):
        camera_of(**entries)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<opencv_storage>\n<fov_deg>61</fov>", "line 2: not valid XML"),
        ("<opencv_storage>\n\n<fov_deg>wide</fov_deg></opencv_storage>", "line 3.*`wide`"),
        ('<!DOCTYPE a [<!ENTITY b "61">]><a><fov_deg>&b;</fov_deg></a>', "DOCTYPE"),
        ("<a>" * 100, "more than 16 levels"),
    ],
)
def test_bad_xml_gets_its_cause(tmp_path, content, cause):
    (tmp_path / "a.xml").write_text('<?xml version="1.0"?>' + content)
    with pytest.raises(InputError, match=f"a.xml.*{cause}"):
        as_rig({"camera": tmp_path / "a.xml"})
