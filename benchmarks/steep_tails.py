"""Default campaigns on generated tails that steepen somewhere beyond their VaR."""

import numpy as np
from scipy import stats

from benchmarks import study
from benchmarks.study import Row, column

COUNT = 100
_FALSE_STOP = 0.15  # a relative error


def _excess(start: float) -> float:
    """Return the mean excess of a standard normal over ``start``."""
    return stats.norm.pdf(start) - start * stats.norm.sf(start)


def campaign(seed: int) -> Row:
    """Even seeds ask for the value. Odd ones ask about a target that only the steep part breaks."""
    import seqdesign as sd

    rng = np.random.default_rng([2, 8, seed])
    level, names = rng.choice([0.95, 0.99, 0.999]), [f"x{i}" for i in range(rng.integers(2, 7))]
    direction = stats.uniform_direction(len(names)).rvs(random_state=rng)
    var = stats.norm.ppf(level)
    knee, steepening = var + rng.uniform(0.1, 1.3), 2 * 15 ** rng.random()
    straight = var + _excess(var) / (1 - level)
    truth = straight + steepening * _excess(knee) / (1 - level)

    def loss(*x: float) -> float:
        return direction @ x + steepening * max(direction @ x - knee, 0)

    model = sd.Model()
    for name in names:
        model.random(name, sd.Normal(mean=0, std=1))
    model.surrogate("loss", loss, inputs=names)
    goal = sd.Decided((straight + truth) / 2) if seed % 2 else sd.Converged()
    result = sd.Campaign(model, sd.CVaR("loss", level), seed=seed).run(goal | sd.Budget(80))
    low, high = result.estimate.interval()
    error = result.estimate.value / truth - 1
    return {
        "calls": result.estimate.calls["loss"],
        "finished": result.stopped_by in ("converged", "decided"),
        "false stop": result.stopped_by == "converged" and abs(error) > _FALSE_STOP,
        "wrong below": result.decision == "below",
        "covered": low <= truth <= high,
    }


def main() -> None:
    args = study.options(__doc__, COUNT, ["tails"])
    rows = study.run("steep-tails", campaign, [()], args)[()]
    counts = ["finished", "false stop", "wrong below", "covered"]
    line = [len(rows), np.median(column(rows, "calls")), *(sum(column(rows, k)) for k in counts)]
    study.publish("steep-tails", ["tails", "median runs", *counts], [line])


if __name__ == "__main__":
    main()
