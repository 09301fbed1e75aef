"""The page in a real browser, and what its server refuses."""

import http.client
import io
import json
import threading
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from browsers import CHROMIUM, chromium, serving, wait_for
from dmt_cli._review import _opened
from nnunet_dmt.review import Desk, ReviewServer
from reviewed_cases import IN_GAP, IN_LONG_GAP, id_near, mask_of, record_of, save_case

NAME = "<img src=x onerror=document.title=1>"


def pink_pixels(page, selector):
    pixels = np.asarray(Image.open(io.BytesIO(page.locator(selector).screenshot())), int)
    red, green, blue = pixels[..., :3].T
    return np.count_nonzero((red > green + 50) & (blue > green + 40))


@pytest.mark.skipif(not CHROMIUM, reason="no Chromium or Chrome on PATH")
def test_reject_accept_undo_reload_and_publish(predict, tmp_path, out):
    save_case(tmp_path / "in", NAME)
    predict()
    bridge, suspect = (id_near(record_of(out, NAME), at) for at in (IN_GAP, IN_LONG_GAP))
    assert suspect in [own["id"] for own in record_of(out, NAME)["suspects"]]
    order, faults, asked = [item.id for item in Desk(out).open(NAME).queue], [], set()
    expect.set_options(timeout=60_000)

    def opened(url):
        page = browser.new_page(viewport={"width": 1000, "height": 600})
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: asked.add(urlsplit(request.url).hostname))
        page.goto(url)
        page.wait_for_selector("#pictures:not(.stale)[data-item]", timeout=120_000)
        return page

    def row(page, item):
        return page.locator("#queue li").nth(order.index(item))

    def press(page, item, key, verdict):
        row(page, item).click()
        wait_for(page, item)
        page.keyboard.press(key)
        expect(row(page, item)).to_have_class(verdict)

    with chromium() as browser:
        with serving(out) as url:
            page, other = opened(url), opened(url)
            expect(page.locator("#cases")).to_contain_text(NAME)
            row(page, bridge).click()
            wait_for(page, bridge)
            expect(page.locator("#title")).to_contain_text("mm of vessel")
            page.wait_for_selector("#around:not(.stale)", timeout=120_000)
            assert min(pink_pixels(page, ".slice >> nth=0"), pink_pixels(page, "#around")) > 20
            page.keyboard.press("o")
            assert pink_pixels(page, ".slice >> nth=0") == 0
            press(page, bridge, "r", "reject")
            press(other, suspect, "r", "reject")
            other.keyboard.press("z")
            expect(row(other, suspect)).to_have_class("")
            press(other, suspect, "a", "accept")
            other.close()
            page.reload()
            expect(row(page, suspect)).to_have_class("accept")
            page.close()
        with serving(out) as url:  # The first was killed.
            page = opened(url)
            expect(row(page, bridge)).to_have_class("reject")
            assert mask_of(out, NAME)[IN_GAP]
            page.click("#publish")
            expect(page.locator("#message")).to_contain_text("Published")
            assert page.title() == "Review of out"
    assert (mask_of(out, NAME)[IN_GAP], mask_of(out, NAME)[IN_LONG_GAP]) == (0, 1)
    assert len(record_of(out, NAME)["review"]["decisions"]) == 2
    assert (faults, asked - {None}) == ([], {"127.0.0.1"})


def test_the_server_answers_only_its_own_page(before, out):
    with ReviewServer(Desk(out), "Reader", port=0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def status(path, body=None, token=server.token, **headers):
            link = http.client.HTTPConnection(*server.server_address)
            link.request("GET" if body is None else "POST", f"{path}?token={token}", body, headers)
            return link.getresponse().status

        assert server.server_address[0] == "127.0.0.1"
        assert [status("/"), status("/", Host="localhost:9000"), status("/api/cases", "{}")] == [
            200
        ] * 3
        refused = [
            status("/", token=""),
            status("/api/cases", "{}", token="%C3%A9"),
            status("/api/cases", "{}", Host="rebound.example"),
            status("/api/cases", "{}", Origin="http://127.0.0.1:1"),
            status("/api/cases", "{}", Origin="null"),
        ]
        assert refused == [403] * 5
        assert {status(path) for path in ("/a.nii.gz", "/../in/a.nii.gz", "/niivue/LICENSE")} == {
            404
        }
        assert status("/api/open", json.dumps({"case": '"../in/a"'})) == 422
        assert [
            status("/api/open", "[" * 10**5),
            status("/api/open", "", **{"Content-Length": "9" * 9}),
        ] == [400, 413]
        stale = {"case": '"a"', "version": "0", "verdicts": {id_near(before, IN_GAP): "reject"}}
        assert status("/api/decide", json.dumps(stale)) == 409
        server.shutdown()
    assert not [*out.glob(".dmt/*.review/*")]


def test_a_server_without_a_screen_writes_no_temporary_file(before, out, tmp_path, monkeypatch):
    """A container's root may be read-only."""
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    with serving(out) as url:
        assert url.startswith("http://127.0.0.1:")
        assert not [*temporary.iterdir()]


def test_the_browser_gets_the_token_through_a_private_file(monkeypatch):
    opened = []
    monkeypatch.setattr("webbrowser.open", opened.append)
    with _opened("http://127.0.0.1:1/#secret"):
        page = Path(url2pathname(urlsplit(*opened).path))
        assert "secret" in page.read_text()
        assert "secret" not in opened[0]
        assert not page.parent.stat().st_mode & 0o077
    assert not page.exists()
