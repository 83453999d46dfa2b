"""Sobol' indices of Ishigami's function, and design points, against their true values."""

from argparse import Namespace
from typing import Any

import numpy as np

from benchmarks import study
from benchmarks.study import Row, column
from benchmarks.whole_models import POSTERIORS, WholeModel

_A, _B = 7.0, 0.1
_PARTS = (
    (1 + _B * np.pi**4 / 5) ** 2 / 2,
    _A**2 / 8,
    8 * _B**2 * np.pi**8 / 225,
)  # x1, x2, x1 with x3
ISHIGAMI_FIRST = np.array([_PARTS[0], _PARTS[1], 0]) / sum(_PARTS)
ISHIGAMI_TOTAL = np.array([_PARTS[0] + _PARTS[2], _PARTS[1], _PARTS[2]]) / sum(_PARTS)
METHODS = ("CrossEntropy", "SubsetSimulation", "ImportanceSampling", "ActiveLearning")
PROBLEMS = ("rp38", "cantilever", "six_lognormals", "four_branch")
TIED, TIED_MODELS = ("ridge", "censored"), 30  # posteriors of whole models, and how many of each
TIED_FAMILY = 2  # the search was developed on the first two


def ishigami(x1: Any, x2: Any, x3: Any) -> Any:
    return np.sin(x1) * (1 + _B * x3**4) + _A * np.sin(x2) ** 2


def ishigami_model(kind: str = "surrogate") -> Any:
    import seqdesign as sd

    model = sd.Model()
    for name in ("x1", "x2", "x3"):
        model.random(name, sd.Uniform(low=-np.pi, high=np.pi))
    getattr(model, kind)("y", ishigami)
    return model


def indices(runs: int, seed: int) -> Row:
    import seqdesign as sd

    model = sd.train(ishigami_model(), runs, seed=seed) if runs else ishigami_model("function")
    found = sd.sobol_indices(model, "y", seed=seed)
    truth = np.r_[ISHIGAMI_FIRST, ISHIGAMI_TOTAL]
    low, high = np.transpose([*found.first_interval.values(), *found.total_interval.values()])
    return {
        "errors": np.abs([*found.first.values(), *found.total.values()] - truth).tolist(),
        "covered": ((low <= truth) & (truth <= high)).tolist(),
        "widths": (high - low).tolist(),
        "warned": bool(found.warnings),
    }


def sobol_table(args: Namespace) -> None:
    table = [
        [
            runs or "none: a cheap function",
            "{:.3f}; {:.3f}".format(*np.quantile(column(rows, "errors"), [0.5, 1])),
            f"{np.median(column(rows, 'widths')):.3f}",
            f"{np.mean(column(rows, 'covered')):.0%}",
            f"{sum(column(rows, 'warned'))}/{len(rows)}",
        ]
        for (runs,), rows in study.run(
            "sobol", indices, zip([25, 50, 100, 200, 400, 0]), args
        ).items()
    ]
    study.publish("sobol", ["runs", "error: median; worst", "width", "coverage", "warned"], table)


def design_point(problem: str, method: str, seed: int) -> Row:
    """The method's first design point, against the nearest of FORM's on the simulator itself."""
    import seqdesign as sd

    file = study.model_file(problem)
    truths = sd.estimate(file["model"], file["quantity"], sd.FORM()).design_points
    found = sd.estimate(file["model"], file["quantity"], getattr(sd, method)(), seed=seed)
    point = found.design_points[0]
    gaps = [max(abs(point.alpha[k] - own.alpha[k]) for k in own.alpha) for own in truths]
    return {
        "alpha": min(gaps),
        "index": abs(point.reliability_index - truths[np.argmin(gaps)].reliability_index),
        "all": len(found.design_points) == len(truths),
    }


def points_table(args: Namespace) -> None:
    cases = [(problem, method) for problem in PROBLEMS for method in METHODS]
    results, table = study.run("design-points", design_point, cases, args), []
    for method in METHODS:
        rows = [row for problem in PROBLEMS for row in results[problem, method]]
        errors = (np.quantile(column(rows, key), [0.5, 1]) for key in ("index", "alpha"))
        counted = f"{sum(column(rows, 'all'))}/{len(rows)}"
        table.append([method, *("{:.3f}; {:.3f}".format(*pair) for pair in errors), counted])
    header = ["method", "error of the index: median; worst", "of alpha", "as many as FORM finds"]
    study.publish("design-points", header, table)


def tied_point(posterior: str, number: int, seed: int) -> Row:
    """The least index of a whole model's design points, less that by quadrature."""
    import seqdesign as sd

    first = [make.__name__ for make in POSTERIORS].index(posterior)
    case = WholeModel(first + number * len(POSTERIORS), TIED_FAMILY)
    points = sd.estimate(case.for_estimates(), sd.Failure("g"), seed=seed).design_points
    least = min((point.reliability_index for point in points), default=None)
    return {"error": None if least is None else least - case.reliability_index()}


def tied_table(args: Namespace) -> None:
    cases = [(posterior, number) for posterior in TIED for number in range(TIED_MODELS)]
    results, table = study.run("tied-points", tied_point, cases, args, seeds=1), []
    for posterior in TIED:
        errors = [row["error"] for case, (row,) in results.items() if case[0] == posterior]
        sizes = [abs(error) for error in errors if error is not None]
        quantiles = "{:.2f}; {:.2f}; {:.2f}".format(*np.quantile(sizes, [0.5, 0.9, 1]))
        table.append([posterior, f"{len(sizes)}/{len(errors)}", quantiles])
    header = ["posterior", "have a design point", "error of the index: median; 90%; worst"]
    study.publish("tied-points", header, table)


def main() -> None:
    args = study.options(__doc__, 10, ["sobol", "points", "tied"])
    for part in args.parts:
        globals()[f"{part}_table"](args)


if __name__ == "__main__":
    main()
