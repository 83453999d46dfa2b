"""``gp=make``: predictions are the model's own, and it drives a whole campaign."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Log, Normalize
from scipy import stats

import seqdesign as sd
from benchmarks.botorch_models import fitted, saas, single_task
from seqdesign.model.model import state_of
from tests.helpers import assert_near, flat, plane

QUERY = torch.tensor([[0.3, -1.0], [2.0, 2.5], [2.2, 2.4]], dtype=torch.float64)
AT = {"a": QUERY[:, 0], "b": QUERY[:, 1]}


def wavy(a, b):
    return 8 + np.sin(a) - b


def logarithmic(x, y):
    return fitted(SingleTaskGP(x, y, input_transform=Normalize(2), outcome_transform=Log()))


def robust(x, y):
    return fitted(RobustRelevancePursuitSingleTaskGP(x, y, input_transform=Normalize(2)))


class Planes(EnsembleModel):
    """Each member is a plane through all results but one."""

    def __init__(self, x, y):
        super().__init__()
        self._num_outputs = 1
        rows = torch.cat([x, torch.ones_like(y)], 1)
        kept = ~torch.eye(len(x), dtype=torch.bool)
        self.slopes = torch.stack([torch.linalg.lstsq(rows[k], y[k]).solution for k in kept])

    def forward(self, X):
        return torch.cat([X, torch.ones_like(X[..., :1])], -1).unsqueeze(-3) @ self.slopes


@pytest.mark.parametrize("make", [single_task, saas, logarithmic, robust, Planes])
def test_the_predictor_has_the_models_own_distribution(make):
    made = []

    def keeping(x, y):
        made.append(make(x, y))
        return made[-1]

    model = sd.train(flat(wavy, gp=keeping), 9)
    predictor = state_of(model).predictor("g")
    median, inflated_std = model.predict("g", at=AT)
    std = inflated_std / predictor.inflation(predictor.project(QUERY))
    assert (std <= inflated_std).all()
    torch.manual_seed(0)
    with torch.no_grad():
        draws = made[-1].posterior(QUERY).rsample(torch.Size([20_000]))[..., 0]
    if draws.ndim == 3:  # every member of the mixture
        draws = draws.flatten(0, 1)
    assert ((median - draws.mean(0)).abs() < 0.1 * draws.std(0)).all()
    assert torch.allclose(std, draws.std(0), rtol=0.1)
    one, other = (predictor.project(point[None]) for point in QUERY[1:])
    variances = predictor.variance(one) * predictor.variance(other)
    correlation = float(predictor.covariance(one, other) / variances.sqrt())
    assert correlation == pytest.approx(float(draws[:, 1:].T.corrcoef()[0, 1]), abs=0.02)


@pytest.mark.parametrize("make", [single_task, logarithmic])
def test_it_drives_a_campaign_and_is_called_as_results_arrive(make):
    sizes = []

    def counting(x, y):
        sizes.append(len(x))
        return make(x, y)

    model = flat(lambda a, b: np.exp(plane(a, b) / 8), gp=counting)
    state = torch.get_rng_state()
    result = sd.Campaign(model, sd.Failure("g", below=1)).run(sd.Converged(0.1) | sd.Budget(50))
    assert result.stopped_by == "converged"
    assert_near(result.estimate, stats.norm.sf(3))
    assert len(set(sizes)) == len(sizes) and max(sizes) == result.estimate.calls["g"]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x, y: 1 / 0, "'g': its gp= function failed on 4 results, which are kept"),
        (lambda x, y: None, "must return a BoTorch model of one output"),
    ],
)
def test_a_function_that_gives_no_model_loses_no_result(make, words):
    campaign = sd.Campaign(flat(plane, gp=make), sd.Failure("g"))
    with pytest.raises(sd.InputError, match=words):
        campaign.run()
    assert [e.state for e in campaign.experiments] == ["done"] * 4


def test_a_class_or_a_ladder_is_refused():
    with pytest.raises(sd.InputError, match=r"a function make\(X, Y\)"):
        flat(plane, gp=SingleTaskGP)
    with pytest.raises(sd.InputError, match="cheaper= needs"):
        flat(plane, gp=single_task, cheaper=[sd.Fidelity(plane)])
