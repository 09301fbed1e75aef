"""JSON and TOML as people save them: with a byte-order mark, in UTF-16, with CRLF."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from nnunet_dmt._support.errors import DMTError

MAX_DOCUMENT_BYTES = 256 * 2**20
# tomllib takes memory by the square of each dotted key's length.
_MOST_TOML_BYTES, _MOST_DOTS_IN_A_LINE, _MOST_DOTS = 2**20, 100, 20_000

Validated = TypeVar("Validated", bound=BaseModel)


def read_document(path: Path, most_bytes: int | None = None) -> dict[str, Any]:
    """The table at the top of a `.toml` file, or the object at the top of a JSON file."""
    kind = "TOML" if path.suffix.lower() == ".toml" else "JSON"
    text = read_text(path, most_bytes=_MOST_TOML_BYTES if kind == "TOML" else most_bytes)
    try:
        if kind == "TOML":
            _require_shallow_keys(text, path)
            content = tomllib.loads(text)
        else:
            content = json.loads(text, object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise DMTError(f"{path} is not valid {kind}: {error}. Correct the file.") from None
    except RecursionError:
        raise DMTError(f"{path} is nested hundreds of levels deep. Flatten it.") from None
    if not isinstance(content, dict):
        raise DMTError(f"{path} must hold a JSON object, {{...}}. Correct the file.")
    return content


def _require_shallow_keys(text: str, path: Path) -> None:
    total = 0
    for number, line in enumerate(text.split("\n"), 1):
        total += (dots := len(re.findall(r"\.+", line)))
        if dots > _MOST_DOTS_IN_A_LINE or total > _MOST_DOTS:
            raise DMTError(
                f"{path}, line {number}, has too many dots, as in keys that are nested too deep. "
                f"The limit is {_MOST_DOTS_IN_A_LINE} in a line, and {_MOST_DOTS:,} in all."
            )


def validate(model: type[Validated], content: object, source: object) -> Validated:
    """`content` as a `model`, or an error that names `source` and each key at fault."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        faults = []
        for fault in error.errors()[:10]:
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults.append(f"unknown key '{key}'")
            elif fault["type"] == "missing":
                faults.append(f"'{key}' is missing")
            else:
                cause = fault["msg"].removeprefix("Value error, ")
                faults.append(f"'{key}' is {fault['input']!r:.60}: {cause}" if key else cause)
        raise DMTError(f"{source}: {'; '.join(faults)}. Correct that and try again.") from None


def read_text(path: Path, fallback: str | None = None, most_bytes: int | None = None) -> str:
    """`fallback` is the code page of a file that is not Unicode."""
    most_bytes = most_bytes or MAX_DOCUMENT_BYTES
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            data = file.read() if size <= most_bytes else None
    except OSError as error:
        raise DMTError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if data is None:
        raise DMTError(f"{path} is over {most_bytes >> 20} MiB. Is it the right file?")
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            cause = f"{path}, line {line}, is not UTF-8 or UTF-16"
            raise DMTError(f"{cause}. Save it as UTF-8.") from None
        text = data.decode(fallback, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise ValueError(f"the key '{key}' appears twice")
        content[key] = value
    return content
