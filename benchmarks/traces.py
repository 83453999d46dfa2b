"""Check that a change which only moves code leaves seeded campaigns and estimates exactly alone.

Usage: python -m benchmarks.traces [COMMIT]

It runs the same cases on the package as it stands and as that commit has it, HEAD by default, and
fails if they differ in any bit. The last bits depend on the processor, so the baseline is a commit
that is run on this machine, and not a file of numbers.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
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


def record(path: Path, names: list[str]) -> None:
    start = time.process_time()
    traces = {name: json.dumps(case()) for name, case in cases().items() if name in names}
    path.write_text(json.dumps({"traces": traces, "cpu": time.process_time() - start}))


def changed(before: dict[str, str], now: dict[str, str]) -> list[str]:
    return [name for name in now if before.get(name) != now[name]]


def _check_out(commit: str, folder: Path) -> None:
    """Put that commit's package beside the present benchmarks and models."""
    command = ["git", "archive", "--end-of-options", commit, "seqdesign"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, cwd=study.ROOT)
    if archive.returncode:
        sys.exit(f"{commit!r} is not a commit of this repository.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for name in ("benchmarks", "models"):
        (folder / name).symlink_to(study.ROOT / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--record", type=Path, help="only write this code's traces to that file")
    parser.add_argument(
        "--cases", nargs="+", choices=cases(), default=list(cases()), metavar="NAME"
    )
    args = parser.parse_args()
    if args.record:
        return record(args.record, args.cases)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _check_out(args.commit, folder)
        paths = folder / "before.json", folder / "now.json"
        command = [sys.executable, "-m", "benchmarks.traces", "--record", paths[0]]
        with subprocess.Popen([*command, "--cases", *args.cases], cwd=folder) as earlier:
            record(paths[1], args.cases)
        if earlier.returncode:
            sys.exit(f"The cases could not be run on {args.commit}.")
        before, now = (json.loads(path.read_text()) for path in paths)
    names = changed(before["traces"], now["traces"])
    print(f"{now['cpu']:.1f} CPU s, against {before['cpu']:.1f} at {args.commit}.")
    sys.exit(f"These changed: {', '.join(names)}." if names else 0)


if __name__ == "__main__":
    main()
