"""Installs the last commit from a wheel and from a git URL, and uses it in an empty folder.

Each new environment borrows this one's dependencies, and gets only dswtorch itself.
Arguments are passed on to the training, such as `trainer.max_epochs=1`.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
EVERY_HELP = """
import sys
from dswtorch.cli.main import CONFIG_DIR, main
assert CONFIG_DIR.is_relative_to(sys.prefix), CONFIG_DIR
assert (CONFIG_DIR.parent / "py.typed").exists()
for file in CONFIG_DIR.glob("*.yaml"):
    main([file.stem, "--help"])
"""


def run(*command, **options) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)


def install(source: str | Path, prefix: Path) -> Path:
    """The new environment's dswtorch package."""
    venv.create(prefix, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    # Python reads no .pth file in a folder added this way, so an editable dswtorch stays out.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    run(
        *PIP,
        "--python",
        prefix / "bin/python",
        "install",
        "--no-deps",
        "--ignore-installed",
        source,
    )
    return packages / "dswtorch"


def use(prefix: Path, folder: Path) -> None:
    folder.mkdir()
    program = prefix / "bin/dswtorch"
    run(prefix / "bin/python", "-c", EVERY_HELP, cwd=folder)
    run(program, "train", "output_dir=run", *sys.argv[1:], cwd=folder)
    run(program, "evaluate", "checkpoint=run/best.ckpt", "output_dir=report", cwd=folder)
    methods = json.loads((folder / "report/metrics.json").read_text())["methods"]
    learned, ekf = methods["learned"]["rmse"], methods["ekf"]["rmse"]
    print(f"{prefix.name}: learned {learned:.2f}°, ekf {ekf:.2f}°")
    if not learned < ekf:
        raise SystemExit("learning did not help")


def use_read_only(prefix: Path, package: Path, folder: Path) -> None:
    """With no cache to write, in the package or at home. Files stop root, as modes would not."""
    for cache in list(package.rglob("__pycache__")):
        cache.rename(tempfile.mkdtemp(dir=folder))
        cache.touch()
    (folder / "table.csv").write_text("time,audio.azimuth_deg,video.azimuth_deg\n0,9,11\n1,9,11\n")
    homeless = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "DSWTORCH_CACHE"), os.devnull)
    track = [prefix / "bin/dswtorch", "track", "input=table.csv", "output=track.csv"]
    run(*track, cwd=folder, env=homeless)
    print("read-only, default checkpoint:", (folder / "track.csv").read_text().splitlines()[-1])


def main() -> None:
    url = f"git+{CHECKOUT.as_uri()}"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run(*PIP, "wheel", "--no-deps", "--wheel-dir", scratch, url)
        for kind, source in (("wheel", next(scratch.glob("*.whl"))), ("git", url)):
            package = install(source, scratch / kind)
            use(scratch / kind, scratch / f"{kind} work")
        use_read_only(scratch / kind, package, scratch / f"{kind} work")


if __name__ == "__main__":
    main()
