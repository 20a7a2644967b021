"""The seeded studies suggest and decide what release 1a74579 did. `-k NAME` picks one."""

import json
import math

import pytest

from tests.release.recorded import studies

TOLERANCE = 1e-9
EXACT = {"params", "next"}


def differences(now, then, path="", tolerance=TOLERANCE):
    """Each place where the two differ, earliest trial first."""
    if isinstance(then, dict) and isinstance(now, dict) and now.keys() == then.keys():
        for key in then:
            allowed = 0 if key in EXACT else tolerance
            yield from differences(now[key], then[key], f"{path}.{key}", allowed)
    elif isinstance(then, list) and isinstance(now, list):
        for index, pair in enumerate(zip(now, then, strict=False)):
            yield from differences(*pair, f"{path}[{index}]", tolerance)
        if len(now) != len(then):
            yield f"{path} has {len(now)} items, and had {len(then)}"
    elif not _same(now, then, tolerance):
        yield f"{path} is {now!r}, and was {then!r}"


def _same(now, then, tolerance):
    if not (isinstance(now, float) and isinstance(then, float)):
        return now == then
    if math.isnan(then):
        return math.isnan(now)
    return math.isclose(now, then, rel_tol=tolerance, abs_tol=tolerance)


@pytest.mark.parametrize("name", studies.STUDIES)
def test_replay(name):
    then = json.loads((studies.EXPECTED / f"{name}.json").read_text())
    found = list(differences(studies.run(name), then))
    assert not found, "\n".join([f"{len(found)} differences, of which the first are:", *found[:8]])
