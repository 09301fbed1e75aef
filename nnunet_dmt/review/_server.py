"""The local web server of a review. It shows patients' images, so it trusts no request.

It serves the page's own few files and the routes of `Api`, and never a path that a request names.
"""

import errno
import hmac
import ipaddress
import json
import secrets
import socket
import socketserver
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pydantic import ValidationError

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.review._api import Api, Question
from nnunet_dmt.review._desk import ChangedError, Desk

USUAL_PORT = 8765
_FILES = {
    "/": ("index.html", "text/html"),
    "/review.css": ("review.css", "text/css"),
    "/review.js": ("review.js", "text/javascript"),
    "/viewer.js": ("viewer.js", "text/javascript"),
    "/niivue.js": ("niivue/niivue.umd.js", "text/javascript"),
}
_ROUTES = {f"/api/{name}": name for name in ("cases", "open", "view", "decide", "undo", "publish")}
_MOST_BYTES, _PATIENCE = 8 * 2**20, 60
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self' data: blob:; img-src data: blob:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class ReviewServer(ThreadingHTTPServer):
    """Without a `port` it takes the usual one, or if that is busy any other."""

    allow_reuse_address = not hasattr(socket, "SO_EXCLUSIVEADDRUSE")  # Windows would share it.

    def __init__(
        self, desk: Desk, reviewer: str, host: str = "127.0.0.1", port: int | None = None
    ) -> None:
        self.api, self.token, self._host = Api(desk, reviewer), secrets.token_urlsafe(24), host
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        for attempt in [USUAL_PORT, 0] if port is None else [port]:
            try:
                super().__init__((host, attempt), _Handler)
                return
            except OSError as error:
                if port is not None or not attempt or error.errno != errno.EADDRINUSE:
                    raise DMTError(
                        f"Cannot listen on {host}, port {attempt}: {error.strerror}. Give another "
                        "--host or --port."
                    ) from None

    def server_bind(self) -> None:
        socketserver.TCPServer.server_bind(self)  # The web server's own would ask the DNS.

    @property
    def is_local(self) -> bool:
        return ipaddress.ip_address(str(self.server_address[0])).is_loopback

    @property
    def url(self) -> str:
        address = ipaddress.ip_address(str(self.server_address[0]))
        host = (
            "127.0.0.1"
            if address.is_unspecified
            else f"[{address}]"
            if address.version == 6
            else address
        )
        return f"http://{host}:{self.server_address[1]}/?token={self.token}"

    def is_called(self, host: str) -> bool:
        """A name that another site's DNS points here is refused. A tunnel may change the port."""
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            own = [
                "localhost",
                self._host.lower(),
                *[socket.gethostname().lower()] * (not self.is_local),
            ]
            return name in own or ipaddress.ip_address(name).is_loopback or not self.is_local
        return False

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser that hangs up is no error."""


class _Handler(BaseHTTPRequestHandler):
    server: ReviewServer
    timeout = _PATIENCE
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        if (path := self._admitted()) in _FILES:
            name, kind = _FILES[path]
            content = files("nnunet_dmt.review").joinpath("page", *name.split("/")).read_bytes()
            if path == "/":
                content = content.replace(b"TOKEN", self.server.token.encode())
            self._answer(HTTPStatus.OK, content, f"{kind}; charset=utf-8")
        elif path:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        if not (path := self._admitted()):
            return
        length = self.headers.get("Content-Length", "")
        if path not in _ROUTES:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")
        elif not (
            length.isascii()
            and length.isdecimal()
            and len(length) < 10
            and int(length) <= _MOST_BYTES
        ):
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "The request is too large.")
        else:
            self._ask(_ROUTES[path], self.rfile.read(int(length)))

    def _ask(self, route: str, body: bytes) -> None:
        try:
            question = Question.model_validate_json(body)
        except ValidationError:
            self._refuse(HTTPStatus.BAD_REQUEST, "The request is malformed. Load the page again.")
            return
        try:
            answer = getattr(self.server.api, route)(question)
        except ChangedError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        except DMTError as error:
            self._refuse(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except Exception as error:  # The page must tell that a decision was not saved.
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, f"{type(error).__name__}: {error}")
        else:
            if isinstance(answer, bytes):
                self._answer(HTTPStatus.OK, answer, "application/octet-stream")
            else:
                self._answer(HTTPStatus.OK, json.dumps(answer).encode(), "application/json")

    def _admitted(self) -> str:
        """The path; empty if the request has been refused."""
        host, (path, _, query) = self.headers.get("Host", ""), self.path.partition("?")
        token = parse_qs(query).get("token", [""])[0]
        if not self.server.is_called(host):
            self._refuse(HTTPStatus.FORBIDDEN, "Use the address that `dmt-cli review` printed.")
        elif self.headers.get("Origin") not in (None, f"http://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "Other sites may not use this one.")
        elif not hmac.compare_digest(token.encode(errors="replace"), self.server.token.encode()):
            self._refuse(
                HTTPStatus.FORBIDDEN,
                "Use the whole address that `dmt-cli review` printed, with its token.",
            )
        else:
            return path or "?"
        return ""

    def _refuse(self, status: HTTPStatus, cause: str) -> None:
        self._answer(status, cause.encode(errors="backslashreplace"), "text/plain; charset=utf-8")

    def _answer(self, status: HTTPStatus, content: bytes, kind: str) -> None:
        self.send_response(status)
        for name, value in (
            _HEADERS | {"Content-Type": kind, "Content-Length": str(len(content))}
        ).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_: Any, **__: Any) -> None:
        """Each line would hold the token."""
