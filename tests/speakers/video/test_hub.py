"""Fetching YuNet, against a stand-in for the hub on this machine."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from huggingface_hub import constants, file_download

from dswtorch.errors import InputWarning
from dswtorch.speakers.video import hub
from dswtorch.speakers.video.faces import ViolaJones, YuNet, face_detector

ADDRESS = f"/opencv/face_detection_yunet/resolve/{hub.REVISION}/face_detection_yunet_2023mar.onnx"


class Handler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.requests.append(self.command)
        self.send_response(self.server.status if self.path == ADDRESS else 404)
        self.send_header("X-Repo-Commit", hub.REVISION)
        self.send_header("ETag", hashlib.sha256(self.server.model).hexdigest())
        self.send_header("Content-Length", str(len(self.server.model)))
        self.end_headers()

    def do_GET(self):
        self.do_HEAD()
        self.wfile.write(self.server.model)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.model, server.status, server.requests = b"a model", 200, []
    endpoint = f"http://127.0.0.1:{server.server_port}"
    template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
    assert file_download.hf_hub_url("a/b", "c").startswith(endpoint)  # older hubs keep that copy
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setattr(hub, "SHA256", hashlib.sha256(server.model).hexdigest())
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_the_model_is_fetched_once_with_one_line_and_then_serves_offline(
    server, capsys, monkeypatch, tmp_path
):
    path = hub.fetch_yunet()
    assert path.read_bytes() == b"a model" and tmp_path in path.parents
    assert len(capsys.readouterr().err.splitlines()) == 1
    server.requests.clear()
    assert hub.fetch_yunet() == path
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert hub.fetch_yunet() == path
    assert not server.requests and not capsys.readouterr().err


def test_a_damaged_copy_in_the_cache_is_fetched_again(server):
    Path(hub.fetch_yunet()).write_bytes(b"damaged")
    assert hub.fetch_yunet().read_bytes() == b"a model"


@pytest.mark.parametrize(
    ("fault", "requests"), [("offline", 0), ("gone", 0), (403, 1), (503, 1), ("checksum", 3)]
)
def test_without_it_viola_jones_takes_over_with_no_second_try(server, monkeypatch, fault, requests):
    if fault == "offline":
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    elif fault == "gone":
        server.shutdown()
        server.server_close()
    elif fault == "checksum":
        server.model = b"another"
    else:
        server.status = fault
    with pytest.warns(InputWarning, match="YuNet cannot be fetched.*face_file="):
        assert isinstance(face_detector(), ViolaJones)
    assert len(server.requests) == requests


def test_the_fetched_model_is_the_default_and_a_named_one_needs_no_hub(
    server, monkeypatch, shared_data
):
    file = shared_data / "yunet/yunet_n_640_640.onnx"
    assert isinstance(face_detector(file), YuNet)
    assert isinstance(face_detector("viola_jones"), ViolaJones)
    assert not server.requests
    server.model = file.read_bytes()
    monkeypatch.setattr(hub, "SHA256", hashlib.sha256(server.model).hexdigest())
    assert isinstance(face_detector(), YuNet)
