"""How a campaign ended."""

from dataclasses import dataclass
from typing import Any

from seqdesign import summary, wording
from seqdesign.costs import Cost
from seqdesign.sampling.estimate import Estimate
from seqdesign.wording import html_table


@dataclass(frozen=True, kw_only=True, repr=False)
class CampaignResult:
    """How a campaign stands, or how it ended.

    Attributes:
        estimate: the estimate of its quantity. For a ``Choice``, it is that of the first failure
            that an action has.
        stopped_by: ``"converged"``, ``"decided"``, ``"budget"`` or ``"stalled"``; or None.
        decision: ``"below"`` or ``"above"``, if a ``Decided`` rule was met. For a ``Choice``, it is
            the name of the action that is best by what is known now.
        expected_costs: for a ``Choice``, each action's expected cost by its name. What has been
            spent is left out.
        target: the target of the ``Decided`` rule, once that is met.
        confidence: under a ``Decided`` rule, met or not, the posterior probability that the truth
            is on the estimate's side of the target.
        checks_left: about how many more runs the checks before a stop ask for, if none of them
            brings a surprise. It is None until the initial design is complete.
        spent: the ``calls`` and ``cost`` of each kind of experiment.
    """

    estimate: Estimate
    stopped_by: str | None
    decision: str | None = None
    expected_costs: dict[str, Cost] | None = None
    target: float | None = None
    confidence: float | None = None
    checks_left: int | None = None
    spent: dict[str, dict[str, float]]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON."""
        costs = {k: cost.to_dict() for k, cost in (self.expected_costs or {}).items()} or None
        return {**vars(self), "estimate": self.estimate.to_dict(), "expected_costs": costs}

    def details(self) -> str:
        """Return all that is known of it as text, of which printing shows only the main lines."""
        return wording.as_text(wording.result_rows(self.to_dict()))

    def __repr__(self) -> str:
        return wording.as_text(summary.of_result(self.to_dict()))

    def _repr_html_(self) -> str:
        return html_table((), summary.of_result(self.to_dict()))
