"""A reviewed SEG, and sending it to archives on this machine."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pydicom
import pytest

from dicom_tools import dciodvfy_errors, free_port, read_with_dcmqi, running_orthanc
from image_files import save_series
from nnunet_dmt import DMTError
from nnunet_dmt.cases import read_image, read_labels
from nnunet_dmt.images import write_labels
from nnunet_dmt.review import Archive, Desk, segs_to_send
from reviewed_cases import IN_GAP, broken_vessels, id_near

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def seg(predict, tmp_path, out):
    """The reviewed file, and the header of the one that it replaced."""
    save_series(
        tmp_path / "in/scan", broken_vessels(), [z / 2 for z in range(15)], PixelSpacing=[0.5, 0.5]
    )
    (record,) = predict().cases
    assert not [*segs_to_send(out, True)]
    first, desk = pydicom.dcmread(file := out / record["output"]), Desk(out)
    desk.decide(desk.entry(record["case"]), "Reader^One", {id_near(record, IN_GAP): "reject"})
    assert "not published" in next(segs_to_send(out, True)).objection
    desk.publish(record["case"], "Reader^One")
    return file, first


def test_it_is_a_new_semiautomatic_instance_that_names_its_predecessor(seg):
    file, first = seg
    own = pydicom.dcmread(file)
    assert own.SOPInstanceUID != first.SOPInstanceUID
    assert own.SourceInstanceSequence[0].ReferencedSOPInstanceUID == first.SOPInstanceUID
    assert (own.SegmentSequence[0].SegmentAlgorithmType, own.ContentCreatorName) == (
        "SEMIAUTOMATIC",
        "Reader^One",
    )
    assert not read_labels(file).array[0][IN_GAP]
    assert dciodvfy_errors(file) == []
    assert read_with_dcmqi(file).numbers.sum() == read_labels(file).array.sum()


def test_orthanc_takes_it_by_c_store_and_by_dicomweb(seg, run, tmp_path, out):
    (folder := tmp_path / "orthanc").mkdir()
    with running_orthanc(folder, dicom_port := free_port()) as archive:
        for address in (f"dicom://ARCHIVE@127.0.0.1:{dicom_port}", archive.dicomweb()):
            told = run("dmt-cli", "send", out, "--to", address, "--only-reviewed").stdout
            (instance,) = archive.ask("/instances")
            tags = archive.ask(f"/instances/{instance}")["MainDicomTags"]
            assert ("1 of 1 stored" in told, tags["SOPInstanceUID"]) == (
                True,
                pydicom.dcmread(seg[0]).SOPInstanceUID,
            )
            archive.ask(f"/instances/{instance}", method="DELETE")
        with pytest.raises(DMTError, match="rejects"):
            Archive(f"dicom://OTHER@127.0.0.1:{dicom_port}", "US").store(seg[0])
    with pytest.raises(DMTError, match="cannot be reached"):
        Archive(f"dicom://ARCHIVE@127.0.0.1:{dicom_port}", "US").store(seg[0])


def test_a_refusal_by_c_store_is_told(seg, run, out):
    from pynetdicom import AE, AllStoragePresentationContexts, evt

    node = AE()
    node.supported_contexts = AllStoragePresentationContexts
    server = node.start_server(
        ("127.0.0.1", 0), False, evt_handlers=[(evt.EVT_C_STORE, lambda _: 0xA700)]
    )
    try:
        address = f"dicom://ANY@127.0.0.1:{server.server_address[1]}"
        done = run("dmt-cli", "send", out, out / "report.csv", "--to", address, expect=1)
    finally:
        server.shutdown()
    assert f"{seg[0]} was refused: status A700" in done.stderr
    assert "report.csv was refused: it is no DICOM SEG" in done.stderr


def test_only_a_confirmation_counts_and_no_redirection_is_followed(seg):
    failed = json.dumps({"00081198": {"Value": [{"00081197": {"Value": [0xC000]}}]}})
    answers, paths = [(202, failed), (200, "<html>Log in</html>"), (307, "")], []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            status, text = answers[len(paths)]
            paths.append(self.path)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(text.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        archive = Archive(f"http://127.0.0.1:{server.server_port}/web/", "US")
        said = [archive.store(seg[0]) for _ in answers]
        server.shutdown()
    assert ["C000" in said[0], "does not confirm" in said[1], "307" in said[2]] == [True] * 3
    assert paths == ["/web/studies"] * 3


@pytest.mark.parametrize(
    "address",
    [
        "pacs",
        "dicom://127.0.0.1:104",
        "http://u:p@127.0.0.1/",
        "ftp://127.0.0.1",
        "http://127.0.0.1:x",
    ],
)
def test_a_bad_address_is_refused(address):
    with pytest.raises(DMTError, match="--to"):
        Archive(address, "US")


def test_convert_writes_a_mask_as_a_seg_on_its_series(run, tmp_path):
    save_series(tmp_path / "scan", broken_vessels())
    labels = (broken_vessels() > 50).astype(np.uint8) * 3
    write_labels(labels, read_image(tmp_path / "scan"), tmp_path / "mask.nii.gz")
    command = "dmt-cli", "convert", "mask.nii.gz", "mask.dcm"
    assert "--series" in run(*command, cwd=tmp_path, expect=1).stderr
    run(*command, "--series", "scan", "--labels", "aorta=3", "--made", "manual", cwd=tmp_path)
    seg = read_labels(tmp_path / "mask.dcm")
    np.testing.assert_array_equal(seg.array[0], labels)
    assert (seg.segments, dciodvfy_errors(tmp_path / "mask.dcm")) == ({"aorta": (3,)}, [])
