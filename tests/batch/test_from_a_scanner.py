"""DCMTK's storescu sends patients to its storescp, which feeds the watcher."""

import json
import socket
import subprocess
import time

import numpy as np
import pydicom
import pytest

from batch_files import report_of, save_patient, seg_owners
from dicom_tools import dciodvfy_errors, free_port, read_with_dcmqi, running_orthanc, tool
from nnunet_dmt import predict_folder


@pytest.fixture
def send(tmp_path):
    """Send the files of some folders, interleaved, into the folder `in`."""
    (tmp_path / "in").mkdir()
    port = str(free_port())
    with subprocess.Popen([tool("storescp"), "-od", tmp_path / "in", port]) as receiver:

        def sent(*folders):
            files = [
                f for row in zip(*(sorted(f.iterdir()) for f in folders), strict=True) for f in row
            ]
            subprocess.run([tool("storescu"), "127.0.0.1", port, *files], check=True, timeout=60)

        try:
            for _ in range(200):
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", int(port))):
                        break
                time.sleep(0.05)
            yield sent
        finally:
            receiver.kill()


def owners_of_whole_segs(output):
    """On a busy machine the sender may pause, and a series is then first taken in part."""
    return {
        seg.PatientID
        for seg in map(pydicom.dcmread, output.glob("*.dcm"))
        if len(seg.ReferencedSeriesSequence[0].ReferencedInstanceSequence) == 6
    }


def test_each_patient_ends_with_exactly_their_own_seg(send, start, predictor, tmp_path):
    inbox, output = tmp_path / "in", tmp_path / "out"
    sent = {number: tmp_path / f"sent{number}" for number in range(1, 6)}
    for number, folder in sent.items():
        save_patient(folder, number)

    for visit in ([4], [2, 5], [1, 4, 3]):  # Patient 4 is sent twice.
        watcher = start(inbox, output, "--watch", "--settle", "1", "--log-json", "--no-mirror")
        events = map(json.loads, watcher.stdout)
        assert next(events)["event"] == "started"
        send(*(sent[number] for number in visit))
        while not {f"ID-{number}" for number in visit} <= owners_of_whole_segs(output):
            assert next(events)["status"] == "ok"
        watcher.kill()
        watcher.wait()
        for file in inbox.iterdir():
            file.unlink()

    assert seg_owners(output) == [f"ID-{number}" for number in sent]
    (tmp_path / "archive").mkdir()
    with running_orthanc(tmp_path / "archive") as archive:
        for seg in output.glob("*.dcm"):
            own = sent[int(pydicom.dcmread(seg).PatientID[3:])]
            assert dciodvfy_errors(seg) == []
            expected = predictor.predict_file(own).labels
            np.testing.assert_array_equal(read_with_dcmqi(seg).numbers, expected)
            assert all(map(archive.accepts, [*own.iterdir(), seg]))
        assert [len(study["Series"]) for study in archive.ask("/studies?expand")] == [2] * 5


def test_a_series_that_allows_no_seg_gets_nifti_and_a_warning(predictor, tmp_path):
    save_patient(tmp_path / "in/p", 1, ImageOrientationPatient=[1, 0, 0, 0.3, 0.953939, 0])
    for reused in (0, 1):
        assert predict_folder(predictor, tmp_path / "in", tmp_path / "out").reused == reused
    (case,) = report_of(tmp_path / "out")["cases"]
    assert (case["status"], case["output"]) == ("ok", "p.nii.gz")
    assert "right angles. The labels were written as NIfTI." in case["warnings"][-1]
