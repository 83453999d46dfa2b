"""Which learner serves what is given as ``gp=``."""

from collections.abc import Callable
from typing import Any

from seqdesign.errors import InputError
from seqdesign.surrogates.gp_learner import GPLearner
from seqdesign.surrogates.options import GP
from seqdesign.surrogates.predictor import Learner

LEARNERS: dict[Any, Callable[[Any], Learner]] = {
    GP: GPLearner,
}


def learner_for(option: Any) -> Learner:
    for kind, make in LEARNERS.items():
        if isinstance(option, kind):
            return make(option)
    raise InputError("gp must be a GP, or (without cheaper=) a fitted exact GP.")
