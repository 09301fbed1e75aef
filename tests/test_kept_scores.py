"""The benchmark never prints scores that other code made."""

import re
from pathlib import Path

import kept_scores


def test_the_digest_follows_the_code_and_not_its_words(tmp_path):
    def digest(source):
        (tmp_path / "loss.py").write_text(source)
        return kept_scores.code_digest.__wrapped__(("*.py",), tmp_path)

    first = digest('"""A loss."""\nWEIGHT = 3\n')
    assert digest('"""The loss."""\n\nWEIGHT = (3)  # Why.\n') == first
    assert digest('"""A loss."""\nWEIGHT = 4\n') != first
    assert len(kept_scores.code_digest()) == 12  # Every file that it lists exists.


def test_scores_are_made_again_once_the_code_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(kept_scores, "FOLDER", tmp_path)
    monkeypatch.setattr(kept_scores, "LOCKS", tmp_path / "locks")
    assert [kept_scores.remembered("set", "run", lambda n=n: n) for n in (1, 2)] == [1, 1]
    monkeypatch.setattr(kept_scores, "code_digest", lambda: "changed")
    assert "run" not in kept_scores.kept("set")
    assert kept_scores.remembered("set", "run", lambda: 3) == 3


def test_each_table_that_a_benchmark_publishes_has_its_place():
    root = Path(__file__).parents[1]
    scripts = "".join(file.read_text("utf-8") for file in root.glob("benchmarks/*.py"))
    tables = re.findall(r'published\("(\w+)", "([\w ]+)"\)', scripts)
    assert len(set(tables)) == len(tables) > 20
    for page, name in tables:
        assert (root / f"docs/{page}.md").read_text("utf-8").count(f"<!-- {name} -->") == 2, name
