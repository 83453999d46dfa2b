"""An export, imported into a new file, holds the same results and gives the same answer."""

import json
import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import seqdesign as sd
from seqdesign.campaign.store import Store

START = """
import numpy as np, torch
import seqdesign as sd
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.random("b", sd.Normal(mean=0, std=1))
quantity = sd.Failure("g")
"""
MODELS = {
    "crashes and a cheaper model": """
def g(a, b):
    if b > 2.6:
        raise RuntimeError("=collapse; it failed, run-out")
    return 2.8 - a
coarse = sd.Fidelity(lambda a, b: 2.7 - a, cost=1)
model.surrogate("g", g, on_crash="failure", cost=5, cheaper=[coarse])
""",
    "outputs with bounds and infinities": """
def fe(a, b):
    sag = sd.Censored(above=-1) if b < -1 else sd.Censored(above=b - 0.01, below=b + 0.01)
    return {"stress": -np.inf if a < -2.5 else a, "sag": sag if a < 1 else b}
model.surrogate("fe", fe, outputs=["stress", "sag"])
model.function("g", lambda stress, sag: 2.5 - torch.maximum(stress, sag))
""",
    "gradients on a field": """
model.field("E", sd.Normal(mean=0, std=1), at=np.linspace(0, 1, 1500), length=2.0)
model.surrogate("g", lambda a, E: 3 - a - E.mean(-1), gradients=True)
""",
    "seeds": """
def g(a, b, seed):
    return round(2.5 - a + 0.5 * np.random.default_rng(seed).normal(), 1)
model.surrogate("g", g, stochastic=True)
""",
    "histories": """
model.time("year", np.arange(1.0, 5.0))
model.surrogate("g", lambda a, b: 3.4 - a - 0.2 * np.arange(1, 5) - b / 9, over="year")
""",
    "tests": """
rng = np.random.default_rng(0)
model.parameter("p", sd.Normal(mean=0, std=1))
model.function("g", lambda a, p: 3 - a - p)
kinds = [0.25, 0.25, sd.Censored(above=0.5), sd.Censored(above=-1, below=1), sd.Censored(below=1)]
model.measurement("test", of="p", noise_std=1, run=lambda: kinds[rng.integers(5)])
model.measurement("proof", likelihood=lambda p: torch.distributions.Bernoulli(logits=p), cost=9)
""",
}


def results(path):
    ended = (e for e in Store(path).experiments() if e.state in ("done", "failed"))
    return [(e.label, e.state, e.inputs, e.value, e.gradient, e.seed, e.period) for e in ended]


def numbers_in(item):
    """Flattened and rounded, since a workbook drops the last digit."""
    if isinstance(item, dict | sd.Censored):
        item = sorted((item if isinstance(item, dict) else vars(item)).items())
    if isinstance(item, list | tuple):
        return [leaf for each in item for leaf in numbers_in(each)]
    return [float(f"{item:.11g}") if isinstance(item, float) else item]


def random_campaign(kind, seed):
    """It also has a result that was withdrawn, one that was given, and a pending request."""
    Path("m.py").write_text(START + MODELS[kind])
    names, rng = runpy.run_path("m.py"), np.random.default_rng(seed)
    with sd.Campaign(names["model"], names["quantity"], seed=seed, path="old.db") as campaign:
        count = {"seeds": 30, "gradients on a field": 5}.get(kind, 14) + int(rng.integers(4))
        campaign.run(sd.Budget(experiments=count), retries=0)
        done = [e for e in campaign.experiments if e.state == "done"]
        campaign.cancel(done[-1].id)
        twice = done[rng.integers(len(done) - 1)]
        campaign.add(twice.name, twice.value, inputs=twice.inputs, fidelity=twice.fidelity)
        if kind == "tests":
            for passed in rng.random(3) < 0.5:
                campaign.add("proof", passed)
        if kind.startswith("crashes"):
            campaign.add("g", math.nan, inputs={"a": 0.0, "b": 2.9})
        campaign.ask()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_result_comes_back(command, kind):
    seed = list(MODELS).index(kind)
    random_campaign(kind, seed)
    answer = json.loads(command("estimate m.py old.db --json").partition("\n}")[0] + "}")
    for suffix in ("csv", "xlsx"):
        command(f"export old.db --out all.{suffix}")
        assert " 0 stored" in command(f"tell old.db --from all.{suffix}")
        command(f"tell {suffix}.db --from all.{suffix} --model m.py")
        assert numbers_in(results(f"{suffix}.db")) == numbers_in(results("old.db"))
    names = runpy.run_path("m.py")
    with sd.Campaign(names["model"], names["quantity"], seed=seed, path="csv.db") as copy:
        assert copy.estimate().value == pytest.approx(answer["value"], rel=1e-6)


def test_importing_it_twice_or_without_its_ids_changes_nothing(command):
    random_campaign("crashes and a cheaper model", 0)
    command("export old.db --out all.csv")
    command("tell new.db --from all.csv --model m.py --ignore id")
    assert " 0 stored" in command("tell new.db --from all.csv --ignore id")
    assert results("new.db") == results("old.db")
    assert any(state == "failed" for _, state, *_ in results("new.db"))
