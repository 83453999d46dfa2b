"""The report's sections on a service life, a plan of inspections and a choice of action."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from seqdesign import wording
from seqdesign.campaign.campaign import Campaign, loop_of
from seqdesign.campaign.result import CampaignResult
from seqdesign.estimators.surrogate_only import SurrogateOnly
from seqdesign.lifetime.plan_inspections import plan_inspections
from seqdesign.lifetime.service_life import service_life
from seqdesign.report import life_plots
from seqdesign.report.markup import picture, table, tag
from seqdesign.sampling.quantities import Failure


def actions(result: CampaignResult) -> Iterator[str]:
    if result.expected_costs is not None:
        yield tag("h2", "What each action is expected to cost")
        rows = [(name, wording.cost(c.to_dict())) for name, c in result.expected_costs.items()]
        yield table(("action", "expected cost"), rows, "short")


def over_the_life(campaign: Campaign, plan: Mapping[str, Any] | None) -> Iterator[str]:
    """Write the sections on the life, without making any run.

    Args:
        plan: the arguments of ``plan_inspections``, if a plan is wanted.
    """
    belief = loop_of(campaign).policy().belief
    failure, model = belief.target.quantity, campaign.model
    if not (belief.view.life and belief.started and isinstance(failure, Failure)):
        return
    means: dict[str, Any] = {"method": SurrogateOnly(), "seed": campaign.seed}
    life = service_life(model, failure, **means)
    yield tag("h2", "Over the service life")
    yield tag("p", "Each probability is a mean over all that is unknown. The bands show its error.")
    yield picture("The probability against time", partial(life_plots.service_life, life))
    yield f'<div class="scroll short">{life._repr_html_()}</div>'
    if plan is not None:
        found = plan_inspections(model, failure, **{**plan, **means})
        yield tag("h2", "The plan of inspections")
        yield picture("The probability under the plan", partial(life_plots.inspection_plan, found))
        yield f'<div class="scroll short">{found._repr_html_()}</div>'
