"""Each public name of the earlier release is still there, and takes every call that it took."""

import dataclasses

import pytest

from acl_middleware import Audit, HistoryEntry, SyncReport, Who
from tests.test_public_api import public_api


def by_name(lines):
    """For each name in each module: its positional parameters, its keyword-only ones, and what follows them."""
    found, module = {}, None
    for line in lines:
        module = line if line.startswith("[") else module
        name, _, rest = line.partition("(")
        inside, _, after = rest.rpartition(")")
        positional, _, keywords = inside.partition("*, ")
        found[module, name] = *([each for each in part.split(", ") if each] for part in (positional, keywords)), after
    return found


def test_every_call_still_fits(release):
    now = by_name(public_api())
    for name, (positional, keywords, after) in by_name(
        (release / "tests/public_api.txt").read_text().splitlines()
    ).items():
        new_positional, new_keywords, new_after = now[name]
        kept, added = new_positional[: len(positional)], new_positional[len(positional) :]
        assert all(old in (new, new.partition("=")[0]) for old, new in zip(positional, kept, strict=True)), name
        assert set(keywords) <= set(new_keywords), name
        assert all("=" in each for each in [*added, *set(new_keywords) - set(keywords)]), name
        assert after == new_after, name


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (Audit, "unmapped unused"),
        (HistoryEntry, "id time actor verb party object details"),
        (SyncReport, "added moved removed"),
        (Who, "users others anonymous"),
    ],
)
def test_results_are_made_and_unpacked_as_they_were(kind, fields):
    names = tuple(fields.split())
    made = kind(*names)
    assert dataclasses.astuple(made) == kind.__match_args__ == names
    assert made == kind(**{name: name for name in names})
