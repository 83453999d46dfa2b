"""Seeded campaigns and estimates, to the last bit. A change that only moves code leaves them alone.

The first run records them, as does ``--fresh``. Later runs compare, and time both.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import seqdesign as sd
from benchmarks import study
from benchmarks.problems import SUITE
from benchmarks.whole_models import WholeModel

G = sd.Failure("g")


def from_file(name: str) -> tuple[Any, Any]:
    names = study.model_file(name)
    return names["model"], names["quantity"]


def from_suite(name: str, quantity: Any = None) -> tuple[Any, Any]:
    model, own = SUITE[name].model()
    return model, quantity or own


def whole(index: int) -> tuple[Any, Any]:
    return WholeModel(index, 2).model(), G


def fragile(**options: Any) -> tuple[Any, Any]:
    """A plane that crashes on one side, with a cheaper model if the options give one."""
    model = sd.Model()
    model.random("a", sd.Normal(mean=0, std=1))
    model.random("b", sd.LogNormal(mean=1, cov=0.3))
    model.surrogate("g", lambda a, b: 4 - a - b if a > -2.5 else 1 / 0, **options)
    return model, G


def wavy_with(gp: Any) -> tuple[Any, Any]:
    graph = from_suite("wavy")[0].graph
    graph.nodes["g"]["gp"] = gp
    return sd.Model.from_networkx(graph), G


def campaign(make: Callable[[], tuple[Any, Any]], stop: Any, **options: Any) -> Any:
    running = sd.Campaign(*make(), seed=1, **options)
    result = running.run(stop)
    asked = [
        (e.label, e.inputs, e.predicted, e.predicted_std, e.reason) for e in running.experiments
    ]
    batch = [e.inputs for e in running.ask(2)]
    return asked, batch, [row["value"] for row in running.history], result.to_dict()


def estimate(make: Callable[[], tuple[Any, Any]], method: Any, runs: int = 0) -> Any:
    model, quantity = make()
    return sd.estimate(sd.train(model, runs) if runs else model, quantity, method, seed=1).to_dict()


def design() -> Any:
    names = study.model_file("heat_design")
    return sd.minimize(
        names["model"], names["quantity"], method=names["method"], designs=5
    ).to_dict()


def look_ahead() -> Any:
    model, quantity = from_suite("four_branch")
    model = sd.train(model, 12)
    function, node = sd.LookAhead(model, quantity, "g"), sd.as_botorch(model, "g")
    x = function.bounds[:, None]
    return function(x).tolist(), node.posterior(x).variance.tolist(), model.sample(3)["g"].tolist()


def cases() -> dict[str, Callable[[], Any]]:
    branches, waves = partial(from_suite, "four_branch"), partial(from_suite, "wavy")
    tail = partial(from_suite, "wavy", sd.CVaR("g", 0.01, "lower"))
    cheaper = [sd.Fidelity(lambda a, b: 3.5 - a - 0.9 * b, 0.05)]
    until = sd.Converged() | sd.Budget(45)
    campaigns = {
        "four_branch": (branches, until),
        "six_lognormals": (partial(from_suite, "six_lognormals"), until),
        "rp38": (partial(from_file, "rp38"), until),
        "pipeline": (partial(from_file, "pipeline"), sd.Decided(1e-3) | sd.Budget(14)),
        "decided": (partial(fragile, bounds={"b": (0, 4)}), sd.Decided(3e-2) | sd.Budget(30)),
        "ladder": (partial(fragile, cheaper=cheaper), until),
        "tail": (tail, sd.Budget(12)),
        "censored": (partial(whole, 4), sd.Budget(9)),
        "ridge": (partial(whole, 3), sd.Budget(8)),
    }
    found = {name: partial(campaign, *case) for name, case in campaigns.items()}
    short = partial(campaign, waves, sd.Budget(8))
    found |= {name: partial(short, criterion=name) for name in ("H1", "H2", "U", "EFF")}
    found["paper"] = partial(short, engine=sd.Engine(guards=False, proposal="box"))
    found["horizon"] = partial(
        campaign, campaigns["ladder"][0], sd.Budget(12), engine=sd.Engine(horizon=2)
    )
    methods = [sd.MonteCarlo(sobol=True), sd.FORM(), sd.ImportanceSampling(), sd.SubsetSimulation()]
    methods += [sd.CrossEntropy(), sd.MFCE(train=15), sd.MFIS(train=20), sd.Hybrid(samples=5000)]
    found |= {type(method).__name__: partial(estimate, waves, method) for method in methods}
    expansion = sd.Chaos(order=3, interactions=2)
    return found | {
        "two peaks": partial(estimate, partial(whole, 2), sd.CrossEntropy()),
        "tail by MFIS": partial(estimate, tail, sd.MFIS(), 20),
        "trend": partial(
            estimate, partial(from_file, "rastrigin"), sd.SurrogateOnly(samples=2048), 40
        ),
        "kernel": partial(
            estimate, partial(wavy_with, sd.GP(kernel="matern")), sd.SurrogateOnly(), 20
        ),
        "chaos": partial(estimate, waves, sd.SurrogateOnly(chaos=expansion), 40),
        "hybrid chaos": partial(estimate, waves, sd.Hybrid(samples=2000, surrogate=expansion)),
        "minimize": design,
        "look-ahead": look_ahead,
    }


def main() -> None:
    path = study.RESULTS / "traces.json"
    recorded = json.loads(path.read_text()) if path.exists() and "--fresh" not in sys.argv else {}
    traces = {}
    for name, case in cases().items():
        start = time.process_time()
        traces[name] = {"trace": json.dumps(case()), "cpu": time.process_time() - start}
    changed = [name for name in recorded if recorded[name]["trace"] != traces[name]["trace"]]
    now, before = (sum(case["cpu"] for case in each.values()) for each in (traces, recorded))
    print(f"{now:.1f} CPU s, against {before:.1f}. Changed: {', '.join(changed) or 'none'}.")
    if not recorded:
        study.RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(traces))
    sys.exit(bool(changed))


if __name__ == "__main__":
    main()
