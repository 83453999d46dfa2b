"""A surrogate as a GPyTorch model that a user can take away."""

from botorch.models import SingleTaskGP

from seqdesign.errors import InputError
from seqdesign.model.model import Model, state_of, warn_if_cheaper
from seqdesign.probability.tensors import as_tensor
from seqdesign.surrogates.export import as_single_task_gp
from seqdesign.surrogates.gaussian_process import GaussianProcess


def as_gpytorch(model: Model, name: str) -> SingleTaskGP:
    """Return a fitted surrogate as a BoTorch model, which is also a GPyTorch ``ExactGP``.

    Its ``posterior`` takes and gives the node's own units. It is normal, with the mean and the
    standard deviation that ``model.predict`` gives. The model is a copy, so you can train its
    ``covar_module`` or condition it on more results, and the surrogate stays as it is.

    Args:
        model: The model must have results for the surrogate.
        name: This names the surrogate, or one of its outputs. The columns of ``X`` are the
            surrogate's inputs in their declared order, without any constants.

    Example:
        >>> import torch
        >>> model = sd.Model()
        >>> model.random("load", sd.Normal(mean=10, std=1))
        >>> model.surrogate("sag", lambda load: load**2 / 50)
        >>> gp = sd.as_gpytorch(sd.train(model, 8), "sag")
        >>> round(gp.posterior(torch.tensor([[11.0]]).double()).mean.item(), 2)
        2.42
    """
    state = state_of(model)
    node = state.simulator_of(name)
    predictor = state.predictor(name)
    runs = state.evidence.best_runs(name)
    x = as_tensor(runs.x, state.graph.device)
    is_one_gp = isinstance(predictor, GaussianProcess) and len(predictor.posterior.factor) == len(x)
    if not (is_one_gp and runs.ordinary.all()):
        raise InputError(
            f"The surrogate of {name!r} is not one exact GP of plain results. It has kinks, a "
            "jump, a collapse, a scatter, gradients or cheaper models, or it is your own. Use "
            f"as_botorch(model, {name!r}), which serves every surrogate."
        )
    assert isinstance(predictor, GaussianProcess)
    warn_if_cheaper(state, [node])
    return as_single_task_gp(predictor, x)
