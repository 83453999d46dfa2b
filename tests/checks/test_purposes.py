"""Each request says why it was made, and a campaign says how many checks are left."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seqdesign as sd
from seqdesign.campaign.store import Store
from seqdesign.checks.ordered import CHECKS
from seqdesign.checks.set_cover import small_cover
from seqdesign.report.page import render
from tests.helpers import fixed_data, flat, over_seeds, plane, warned

G = sd.Failure("g")


def test_every_request_has_a_purpose_which_the_file_keeps(tmp_path):
    campaign = sd.Campaign(flat(plane), G, path=tmp_path / "c.db")
    campaign.add("g", 3.0, inputs={"a": 0, "b": 0})
    campaign.run()
    found = Store(tmp_path / "c.db").experiments()
    assert {e.reason for e in found} == {"given", "initial", "gain", "probe"}
    assert {"corner", "repeat"} <= {e.check for e in found} <= {"", *(c.name for c in CHECKS)}
    assert all(e.check for e in found if e.reason == "probe")
    assert all(e.purpose[0].isupper() and e.purpose.endswith(".") for e in found)
    (repeat, *_) = (e for e in found if e.check == "repeat")
    assert "noise" in repeat.purpose and repeat.to_dict()["purpose"] == repeat.purpose
    assert repeat.purpose in render(campaign, "plane")


@pytest.mark.parametrize("name", ["format-1.db", "format-2.db", "format-3.db"])
def test_the_experiments_of_every_format_have_a_purpose_before_and_after_a_change(tmp_path, name):
    path = shutil.copy(Path(__file__).parent.parent / "campaign" / name, tmp_path)
    before = Store(path).experiments()
    Store(path).migrate()
    assert all(e.purpose for e in before) and Store(path).experiments() == before
    assert Store(path).format == 3 and all(old.purpose for _, old in Store(path).corrections())
    assert any(e.check for e in before) == (name == "format-3.db")


@over_seeds
def test_a_campaign_says_beforehand_how_many_checks_are_left(seed):
    campaign = sd.Campaign(flat(lambda *x: 3 - sum(x) / 2, "abcd"), G, seed=seed)
    assert campaign.run(sd.Budget(3)).checks_left is None
    early = campaign.run(sd.Budget(9))
    assert warned(early.estimate, f"need about {early.checks_left} more")
    assert campaign.run().checks_left == 0
    made = sum(bool(e.check) for e in campaign.experiments[9:])
    assert made >= 3 and abs(made - early.checks_left) <= 2


@given(st.integers(0, 10**6))
def test_a_small_cover_leaves_no_more_than_it_may(seed):
    holds = fixed_data(seed).random((200, 60)) < 0.2
    chosen = small_cover(holds, np.ones(60), 0.02)
    assert (~holds[:, chosen].any(1)).mean() < 0.02 and len(set(chosen)) == len(chosen)


def test_a_small_cover_beats_the_greedy_choice():
    """Greedy takes the large middle set first, and then needs both halves all the same."""
    items = np.arange(100)[:, None]
    holds = np.hstack([items < 50, items >= 50, (items >= 20) & (items < 80)])
    assert sorted(small_cover(holds, np.ones(3), 0.01)) == [0, 1]
