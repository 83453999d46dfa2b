"""Choosing the learner for what the user gives as ``gp=``."""

from collections.abc import Callable
from typing import Any

from seqdesign.errors import InputError
from seqdesign.surrogates.botorch_models import KINDS_OF_GP, BoTorchLearner
from seqdesign.surrogates.gp_learner import GPLearner
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.predictor import Learner

LEARNERS: dict[Any, Callable[[Any], Learner]] = {
    GP: GPLearner,
    Callable: BoTorchLearner,
}


def learner_for(option: Any) -> Learner:
    for kind, make in LEARNERS.items():
        if isinstance(option, kind):
            return make(option)
    raise InputError(KINDS_OF_GP)
