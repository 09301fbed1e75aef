"""The memory of `dmt-cli predict --watch` as 1,000 small cases arrive, a hundred at a time.

python benchmarks/watch_memory.py        (Linux only)
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from pages import heading, published, row

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from tiny_models import blobs, tiny_bundle

with tempfile.TemporaryDirectory() as temporary, published("performance", "hot folder"):
    folder = Path(temporary)
    plane = {
        "patch": (32, 32),
        "spacing": [1, 1],
        "reader": "NaturalImage2DIO",
        "file_ending": ".png",
    }
    bundle = tiny_bundle(folder, "2d", **plane)
    (folder / "in").mkdir()
    command = f"predict in -m {bundle.name} --watch --settle 0.5 --log-json --no-mirror".split()
    watcher = subprocess.Popen(
        [sys.executable, "-m", "dmt_cli", *command], cwd=folder, stdout=subprocess.PIPE
    )
    cases = (event for event in map(json.loads, watcher.stdout) if event["event"] == "case")
    heading("Cases", "Resident", "Of that after 200")
    try:
        resident = {}
        for done in range(100, 1001, 100):
            for number in range(done - 100, done):
                Image.fromarray(blobs((64, 64), number).astype(np.uint8)).save(
                    folder / f"in/case{number}.png"
                )
            assert all(next(cases)["status"] != "failed" for _ in range(100))
            status = Path(f"/proc/{watcher.pid}/status").read_text()
            resident[done] = int(status.split("VmRSS:")[1].split()[0]) / 1024
            if done % 200 == 0:
                row(str(done), f"{resident[done]:.0f} MiB", f"{resident[done] / resident[200]:.2f}")
    finally:
        watcher.terminate()
        watcher.communicate()
