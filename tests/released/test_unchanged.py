"""Every key, word and number that a release gave is still given."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.analyses import ANALYSES, run

RELEASED = json.loads(gzip.decompress(Path(__file__).with_name("fc6aacf.json.gz").read_bytes()))
ESTIMATES = {"effect", "estimate", "mean1", "mean0"}
# The wording of a warning may change. Its code may not.
WORDS = {"warnings", "message"}
# The release pooled score intervals as normal ones. The tests of `pool` check the new ones.
CORRECTED = {"pooled": {"conf_low", "conf_high", "p_value", "interval"}}


def _follows(old, new, path):
    """A table of estimates may gain rows after its old ones."""
    grows = path[-1:] in (("estimates",), ("simultaneous",), ("means",))
    return len(old) <= len(new) if grows else len(old) == len(new)


def differences(old, new, slack, path=()):
    """Yield the places where `new` lacks or changes something of `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() - WORDS:
            own = 0 if key in ESTIMATES else slack
            yield from differences(old[key], new.get(key, "absent"), own, (*path, key))
    elif isinstance(old, list) and isinstance(new, list) and _follows(old, new, path):
        for i, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, slack, (*path, i))
    elif isinstance(old, float) and isinstance(new, float):
        if not np.isclose(new, old, 1e-10, 1e-10 + slack * max(abs(old), 1), equal_nan=True):
            yield path, old, new
    elif old != new:
        yield path, old, new


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_gives_what_it_gave(name):
    old, new = dict(RELEASED[name]), run(name)
    if draws := old.pop("draws", None):
        assert np.all(np.abs(np.subtract(new["draws"], draws)) <= 1e-4 * np.std(draws, 0))
    # What follows from draws is as accurate as they are, and the jackknife's refits stop at 1e-8.
    slack = 1e-4 if draws or "drawn" in old else 1e-8 if name == "jackknife" else 0
    changed = {path[-1] for path, *_ in differences(old, new, slack)}
    assert changed == CORRECTED.get(name, set())


def test_a_lost_key_and_a_changed_estimate_are_noticed():
    old = {"n": 3, "rows": [{"estimate": 1.0, "std_error": 1.0}]}
    new = {"added": 0, "rows": [{"estimate": 1 + 1e-8, "std_error": 1 + 1e-8}]}
    assert {one[0] for one in differences(old, new, 1e-4)} == {("n",), ("rows", 0, "estimate")}
