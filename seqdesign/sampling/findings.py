"""What the surrogates found in their results, which a reader of an estimate must be told."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from seqdesign.model.view import View
from seqdesign.sampling.estimate import Estimate, with_warnings
from seqdesign.simulators.calls import describe_point

_TWINS = 0.01  # of the runs' spread: two this near should give the same result
_MOST_NAMED = 3  # outputs whose noise gets a sentence each


def _twins(view: View, name: str, noise_std: float) -> str:
    """A sentence on the two runs that show an output's noise most plainly, if two do."""
    runs = view.state.evidence.best_runs(name)
    runs = runs[runs.ordinary]
    x = runs.x / np.where(runs.x.std(0) > 0, runs.x.std(0), 1.0)
    pairs = KDTree(x).query_pairs(_TWINS, output_type="ndarray")
    one, other = pairs.T
    by_slope = np.linalg.norm(x[one] - x[other], axis=1) * runs.y.std()
    unexplained = np.abs(runs.y[one] - runs.y[other]) - by_slope
    if not len(pairs) or unexplained.max() < noise_std:
        return ""
    inputs = view.state.simulator_of(name).inputs
    first, second = (
        f"{runs.y[i]:.8g} at {describe_point(inputs, runs.x[i])}"
        for i in pairs[unexplained.argmax()]
    )
    return f" It is {first}, but {second}: check that pair."


def _about_noise(view: View, found: dict[str, float]) -> Iterator[str]:
    for name, std in list(found.items())[:_MOST_NAMED]:
        yield (
            f"{name!r} scatters by about {std:.2g}, as from meshing, rounding or a solver's "
            f"tolerance.{_twins(view, name, std)} The estimate is for the response without that "
            "noise. Declare it with noise_std."
        )
    if rest := list(found)[_MOST_NAMED:]:
        yield f"So do {', '.join(map(repr, rest))}."


def with_findings(estimate: Estimate, view: View) -> Estimate:
    predictors = view.predictors
    noise = {name: p.noise_std for name, p in predictors.items() if p.noise_found}
    if noise:
        estimate = replace(estimate, diagnostics={**estimate.diagnostics, "noise_std": noise})
    others = (f"{name!r} {text}" for name, p in predictors.items() for text in p.findings)
    return with_warnings(estimate, *_about_noise(view, noise), *others)
