import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dswtorch.errors import InputError
from dswtorch.speakers.geometry.calibration import read_cameras
from dswtorch.speakers.geometry.camera import Camera


def test_the_left_edge_is_half_the_field_of_view_counter_clockwise():
    camera = Camera.from_fov(math.radians(60), yaw=math.radians(90)).resized((1920, 1080))
    x, y, z = camera.back_project(np.array([[-0.5, 539.5]]))[0]
    assert (math.degrees(math.atan2(y, x)), z) == pytest.approx((120, 0))


def test_back_projection_undoes_distortion():
    camera = Camera.from_fov(1.0, position=(1, 2, 0.5), yaw=2.0, pitch=-0.3)
    camera = replace(camera, distortion=np.array([-0.25, 0.05, 0.004, -0.003]))
    pixels = np.random.default_rng(0).uniform(0, camera.size, (50, 2))
    np.testing.assert_allclose(camera.project(camera.back_project(pixels, 3.0)), pixels, atol=1e-3)


def test_points_behind_or_far_beside_a_lens_do_not_fold_into_the_picture():
    camera = replace(Camera.from_fov(0.8), distortion=np.array([-0.3, 0, 0, 0]))
    assert np.isnan(camera.project(np.array([[-1.0, 0, 0], [1.0, 1.8, 0]]))).all()


def test_a_calibration_scales_but_does_not_change_shape():
    camera = replace(Camera.from_fov(1.0), calibrated=True)
    point = np.array([2.0, 0.4, 0.3])
    halved = camera.resized((320, 240)).project(point)
    np.testing.assert_allclose(halved + 0.5, (camera.project(point) + 0.5) / 2)
    with pytest.raises(InputError, match="another shape"):
        camera.resized((480, 640))


def test_real_calibrations_put_the_mouths_where_they_were_labelled(shared_data):
    folder = shared_data / "av163" / "seq30"
    labels = pd.read_csv(folder / "truth_pixels.csv").merge(pd.read_csv(folder / "truth.csv"))
    for name, camera in read_cameras(folder / "cameras.json").items():
        rows = labels[labels["camera"] == name]
        error = camera.project(rows[["x", "y", "z"]].to_numpy()) - rows[["u", "v"]].to_numpy()
        assert np.median(np.linalg.norm(error, axis=1)) < 1.6
