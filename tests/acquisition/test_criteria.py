"""A criterion of the user's own, and the paper's three measures of what is still uncertain."""

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    PosteriorStandardDeviation,
    qUpperConfidenceBound,
)
from matplotlib import pyplot
from scipy import stats
from scipy.special import ndtr

import seqdesign as sd
from tests.helpers import assert_near, flat, over_seeds, plane, standard, unknown

G = sd.Failure("g")


class Peak(AcquisitionFunction):
    def __init__(self, model, top):
        super().__init__(model)
        self.top = torch.tensor(top, dtype=torch.float64)

    def forward(self, X):
        return -1e-9 * ((X[:, 0] / self.top - 1) ** 2).sum(-1)


def chosen_by_it(experiments):
    return [e for e in experiments if "criterion" in e.purpose]


def first_choice(model, make):
    campaign = sd.Campaign(model, G, criterion=make)
    campaign.run(sd.Budget(7))
    return chosen_by_it(campaign.experiments)


def test_the_next_run_is_at_its_maximum_in_any_units_and_is_not_made_twice():
    model = sd.Model()
    model.random("a", sd.Normal(mean=2e11, std=1e10))
    model.random("b", sd.Normal(mean=1e-3, std=1e-4))
    model.surrogate("g", lambda a, b: 3 - np.sin((a - 2e11) / 1e10) - (b - 1e-3) / 1e-4)
    first, second, *_ = first_choice(model, lambda model, *_: Peak(model, [2.07e11, 1.11e-3]))
    assert first.inputs == pytest.approx({"a": 2.07e11, "b": 1.11e-3}, rel=1e-4)
    assert second.inputs != pytest.approx(first.inputs, rel=1e-4)


def test_it_keeps_to_bounds_and_to_the_values_of_a_discrete_input():
    model = standard("a")
    model.random("k", sd.Discrete([1, 2, 3]))
    model.surrogate("g", lambda a, k: 4 - np.sin(a) - a - k / 3, bounds={"a": (-5, 2)})
    first, *_ = first_choice(model, lambda model, *_: Peak(model, [9.0, 2.2]))
    assert first.inputs == pytest.approx({"a": 2, "k": 2}, abs=0.01) and first.inputs["k"] == 2


@over_seeds
def test_the_look_ahead_is_one_and_the_checks_are_still_made(seed):
    campaign = sd.Campaign(flat(plane), G, criterion=sd.LookAhead, seed=seed)
    result = campaign.run(sd.Converged() | sd.Budget(30))
    assert result.stopped_by == "converged" and chosen_by_it(campaign.experiments)
    assert {"corner", "repeat"} <= {e.check for e in campaign.experiments if e.reason != "initial"}
    assert_near(result.estimate, stats.norm.sf(3))


@pytest.mark.parametrize(
    "kind",
    [PosteriorStandardDeviation, lambda gp: qUpperConfidenceBound(gp, 4)],
    ids=["std", "qUCB"],
)
def test_a_stock_function_gives_a_batch_of_distinct_runs_that_a_seed_repeats(kind):
    def batch():
        def make(model, quantity, name):
            return kind(sd.as_botorch(model, name))

        model = sd.train(flat(lambda a, b: plane(a, b) + np.sin(2 * a)), 5)
        return [tuple(e.inputs.values()) for e in sd.Campaign(model, G, criterion=make).ask(3)]

    state, first = torch.get_rng_state(), batch()
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(3)
    assert len(set(first)) == 3 and batch() == first


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        (lambda *_: None, "must return a BoTorch acquisition function"),
        (lambda *_: lambda X: X, "must return a tensor of"),
        (lambda *_: lambda X: X.sum((1, 2)) * np.nan, "no finite value"),
        (Peak(sd.Model(), [1.0]), "make a new acquisition function"),
        (3, "criterion"),
    ],
)
def test_a_criterion_that_is_unfit_is_refused(criterion, words):
    with pytest.raises(sd.InputError, match=words):
        first_choice(flat(plane), criterion)


@pytest.mark.parametrize("job", ["estimate", "sweep", "minimize"])
def test_active_learning_takes_a_criterion_and_an_engine(job, tmp_path):
    model, path = standard("a"), tmp_path / "c.db"
    model.design_variable("d", 2, 5)
    model.surrogate("g", lambda a, d: d - a + np.sin(2 * a + d) / 2)
    method = sd.ActiveLearning(
        stop=sd.Budget(6), criterion=sd.LookAhead, engine=sd.Engine(initial=4)
    )
    options = {"method": method, "path": path}
    if job == "estimate":
        sd.estimate(model.fix(d=3), G, **options)
    elif job == "sweep":
        sd.sweep(model, G, "d", [2.5, 3.5], **options)
    else:
        sd.minimize(model, "d", constraints=[sd.Constraint(G, at_most=1e-3)], **options)
    experiments = sd.Campaign(model.fix(d=3), G, path=path).experiments
    assert sum(e.reason == "initial" for e in experiments) == 4 and chosen_by_it(experiments)


def test_active_learning_refuses_a_criterion_that_does_not_suit_before_any_run():
    with pytest.raises(sd.InputError, match="criterion"):
        sd.ActiveLearning(criterion="H4")
    with pytest.raises(sd.InputError, match="for a failure probability"):
        sd.estimate(flat(plane), sd.VaR("g"), sd.ActiveLearning(criterion="U"))


def test_the_three_measures_are_those_of_the_closed_form():
    """The margin is 2.5 - a - p / 4 for an unknown p, so eta is 4 (2.5 - a)."""
    model = unknown(standard("a"), "p")
    model.function("g", lambda a, p: 2.5 - a - p / 4)
    found = sd.Campaign(model, G, engine=sd.Engine(samples=2**15, kept=20_000)).criteria()
    a, step = np.linspace(-8, 8, 4001, retstep=True)
    gamma, weights = ndtr(4 * (2.5 - a)) * ndtr(-4 * (2.5 - a)), stats.norm.pdf(a) * step
    assert found["H2"] == pytest.approx(weights @ gamma, rel=0.02)
    assert found["H3"] == pytest.approx((weights @ gamma**0.5) ** 2, rel=0.04)
    # These are the sigma points of one dimension, for alpha 0.9, beta 2 and kappa 2.
    squared = 0.81 * 3
    values = ndtr(np.array([0, 1, -1]) * squared**0.5 / 4 - 2.5)
    for_the_mean = np.array([1 - 1 / squared, 0.5 / squared, 0.5 / squared])
    for_the_variance = for_the_mean + np.array([1 - 0.81 + 2, 0, 0])
    mean = for_the_mean @ values
    assert found["value"] == pytest.approx(mean, rel=0.02)
    assert found["H1"] == pytest.approx(for_the_variance @ (values - mean) ** 2, rel=0.05)
    assert 0 < found["doubtful"] < found["samples"]


def test_any_step_can_be_read_later_and_drawn():
    campaign = sd.Campaign(flat(lambda a, b: plane(a, b) + np.sin(a)), G)
    campaign.run(sd.Budget(5))
    at_the_time = campaign.criteria()
    campaign.run(sd.Budget(11))
    assert campaign.criteria(after=5) == at_the_time
    assert campaign.criteria()["H3"] < at_the_time["H3"]
    drawn = {line.get_label(): line.get_xydata() for line in sd.plot.criteria(campaign).lines}
    pyplot.close("all")
    assert dict(drawn["root of H3"].tolist())[5] == pytest.approx(at_the_time["H3"] ** 0.5)
    with pytest.raises(sd.InputError, match="lacks its initial runs"):
        campaign.criteria(after=2)
    with pytest.raises(sd.InputError, match="after"):
        campaign.criteria(after=12)
