"""Other people's DICOM programs, as references. A test that needs an absent one is skipped."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pytest
import SimpleITK as sitk


def tool(name):
    """The program's path, also in the virtual environment or /usr/sbin."""
    places = [str(Path(sys.executable).parent), os.environ.get("PATH", ""), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(places)) or pytest.skip(f"{name} is absent")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _run(name, *arguments):
    command = [tool(name), *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, errors="replace", timeout=120)
    return result.returncode, result.stdout + result.stderr


def dciodvfy_errors(path):
    """What dicom3tools' validator calls an error. Its warnings are left out."""
    code, output = _run("dciodvfy", path)
    errors = [line for line in output.splitlines() if "Error - " in line or "Abort - " in line]
    return errors or ([f"dciodvfy exited with {code}: {output}"] if code else [])


class DcmqiReading(NamedTuple):
    """`numbers` (Z, Y, X) holds segment numbers, and `affine` takes (x, y, z) to RAS."""

    numbers: np.ndarray
    affine: np.ndarray
    names: dict[int, str]


def read_with_dcmqi(path):
    """A SEG as 3D Slicer's importer reads it."""
    with TemporaryDirectory() as folder:
        options = ["--inputDICOM", path, "--outputDirectory", folder, "--outputType", "nrrd"]
        code, output = _run("segimage2itkimage", *options)
        images = [sitk.ReadImage(file) for file in Path(folder).glob("*.nrrd")]
        assert code == 0 and images and "ERROR" not in output, output[-2000:]
        described = json.loads(Path(folder, "meta.json").read_text("utf-8"))["segmentAttributes"]
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(images[0].GetDirection(), (3, 3)) * images[0].GetSpacing()
    affine[:3, 3] = images[0].GetOrigin()
    return DcmqiReading(
        sum(map(sitk.GetArrayFromImage, images)),
        np.diag([-1, -1, 1, 1]) @ affine,
        {segment["labelID"]: segment["SegmentLabel"] for file in described for segment in file},
    )


class Orthanc:
    def __init__(self, port):
        self._address = f"http://127.0.0.1:{port}"
        self._opener = build_opener(ProxyHandler({}))

    def ask(self, route, body=None, method=None):
        """The JSON answer of the REST interface: to a GET, or to a POST of `body`."""
        request = Request(
            self._address + route, body, {"Content-Type": "application/dicom"}, method=method
        )
        with self._opener.open(request, timeout=60) as answer:
            return json.load(answer)

    def dicomweb(self):
        if "dicom-web" not in self.ask("/plugins"):
            pytest.skip("Orthanc's DICOMweb plugin is absent")
        return f"{self._address}/dicom-web"

    def accepts(self, path):
        try:
            stored = self.ask("/instances", Path(path).read_bytes())
        except HTTPError:
            return False
        return isinstance(stored, dict) and stored["Status"] in ("Success", "AlreadyStored")


@contextmanager
def running_orthanc(folder, dicom_port=None):
    """An empty archive in `folder`. Its REST interface refuses all but loopback clients."""
    port = free_port()
    settings = {
        "StorageDirectory": str(folder),
        "IndexDirectory": str(folder),
        "HttpPort": port,
        "RemoteAccessAllowed": False,
        "AuthenticationEnabled": False,
        "DicomServerEnabled": dicom_port is not None,
        "DicomPort": dicom_port or 0,
        "DicomAet": "ARCHIVE",
        "DicomCheckCalledAet": True,
        "Plugins": [str(file) for file in Path("/usr/share/orthanc/plugins").glob("*DicomWeb.so")],
    }
    (folder / "orthanc.json").write_text(json.dumps(settings))
    log, archive = folder / "orthanc.log", Orthanc(port)
    command = [tool("Orthanc"), f"--logfile={log}", folder / "orthanc.json"]
    with subprocess.Popen(command, cwd=folder) as server:
        try:
            deadline = time.monotonic() + 60
            while not log.exists() or "Orthanc has started" not in log.read_text():
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.05)
            yield archive
        finally:
            server.kill()


@pytest.fixture(scope="module")
def orthanc(tmp_path_factory):
    with running_orthanc(tmp_path_factory.mktemp("orthanc")) as archive:
        yield archive
