"""The YuNet model, fetched once from its publisher on the Hugging Face hub."""

import hashlib
import sys
from contextlib import ExitStack
from pathlib import Path

REPOSITORY = "opencv/face_detection_yunet"
FILE = "face_detection_yunet_2023mar.onnx"
REVISION = "3cc26e7f1014a5ee5d74a42acee58bafc9d0a310"
SHA256 = "8f2383e4dd3cfbb4553ea8718107fc0423210dc964f9f4280604804ed2552fa4"
_PATIENCE = 3.0  # seconds for the hub's first answer


class Unavailable(Exception):
    """The model cannot be had; the message says why."""


def fetch_yunet() -> Path:
    """The checked model in the hub's cache. Only its first use needs the network."""
    import huggingface_hub as hub  # slow, and needless when a model is named

    path = hub.try_to_load_from_cache(REPOSITORY, FILE, revision=REVISION)
    if isinstance(path, str) and _is_genuine(path):
        return Path(path)
    if hub.constants.HF_HUB_OFFLINE:
        raise Unavailable("HF_HUB_OFFLINE is set")
    try:
        # A download retries for a minute or more, so one short request goes first.
        url = hub.hf_hub_url(REPOSITORY, FILE, revision=REVISION)
        hub.get_hf_file_metadata(url, token=False, timeout=_PATIENCE)
        print(f"Fetching the face detector {REPOSITORY} (0.2 MB, MIT licence)", file=sys.stderr)
        with ExitStack() as stack:
            if not hub.utils.are_progress_bars_disabled():
                stack.callback(hub.utils.enable_progress_bars)
                hub.utils.disable_progress_bars()
            path = hub.hf_hub_download(
                REPOSITORY, FILE, revision=REVISION, token=False, force_download=path is not None
            )
    except Exception as error:  # the client's errors change with its HTTP library
        cause = str(error).strip().partition("\n")[0][:100]
        raise Unavailable(f"{type(error).__name__}: {cause}") from error
    if not _is_genuine(path):
        raise Unavailable("the download has the wrong checksum")
    return Path(path)


def _is_genuine(path: str) -> bool:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() == SHA256
