"""Seeded damage to files, for the tests of their readers."""

import json

from nnunet_dmt import DMTError

ODD_VALUES = [None, -1, 0, 2**70, 1e308, "", "x", [], {}, [[]], True, [0], [-1, 2**40, "z"]]
ODD_WORDS = [b"-1", b"0", b"99999999999", b"1e999", b"nan", b"", b"\xff", b" "]


def garbled(content, random):
    if content.startswith(b"{") and json.loads(content):
        node = document = json.loads(content)
        while True:
            at = random.integers(len(node))
            key = list(node)[at] if isinstance(node, dict) else at
            if not (isinstance(node[key], dict | list) and node[key]) or random.random() < 0.15:
                node[key] = ODD_VALUES[random.integers(len(ODD_VALUES))]
                return json.dumps(document).encode()
            node = node[key]
    at = random.integers(min(len(content), 1500))
    if random.random() < 0.5:
        return content[:at] + bytes([random.integers(256)]) + content[at + 1 :]
    return content[:at] + ODD_WORDS[random.integers(len(ODD_WORDS))] + content[at + 1 :]


def require_used_or_refused(path, spoil, use, trials=100):
    """Each refusal must name `path`."""
    refusals = []
    for _ in range(trials):
        spoil()
        try:
            use()
        except DMTError as error:
            refusals.append(str(error))
    assert refusals
    assert [refusal for refusal in refusals if path.name not in refusal] == []
