# %% [markdown]
# # A choice in money
#
# The strength of an old beam is in doubt. To strengthen it costs 500. To leave it costs nothing,
# unless it fails, which would cost 100,000. Tests could tell more, but they cost money too. This
# tutorial finds which tests are worth their price, and when to stop testing.

# %%
import numpy as np

import seqdesign as sd

lab, true_strength = np.random.default_rng(1), 10.8  # This stands in for the real beam.

model = sd.Model()
model.parameter("strength", sd.Normal(mean=10, std=1.5))
model.random("load", sd.Normal(mean=5.5, std=1))
model.function("margin", lambda strength, load: strength - load)
for name, noise_std, cost in [("hammer", 3.0, 15), ("core", 0.5, 120), ("full_scale", 0.1, 450)]:
    model.measurement(
        name,
        of="strength",
        noise_std=noise_std,
        cost=cost,
        run=lambda noise_std=noise_std: lab.normal(true_strength, noise_std),
    )

# %% [markdown]
# ## The actions
#
# A `Choice` lists what could be done. Each `Action` has a sure cost, and may carry the risk of a
# failure. A campaign takes the choice in place of a quantity.

# %%
choice = sd.Choice(
    leave=sd.Action(failure=sd.Failure("margin"), failure_cost=100_000),
    strengthen=sd.Action(cost=500),
)
campaign = sd.Campaign(model, choice)
before = campaign.result()
print(before.decision, {name: round(cost) for name, cost in before.expected_costs.items()})
assert before.decision == "strengthen"

# %% [markdown]
# ## What a test is worth
#
# With no test, strengthening is the cheaper action. A test has worth only because its result might
# change that. Its `worth` is the saving that is expected of it, before its own price.

# %%
for row in campaign.value_of_information():
    print(f"{row['label']:<11} costs {row['cost']:>3.0f} and is worth {row['worth']:.0f}")

# %% [markdown]
# The full-scale test tells the most, and is still not worth buying. No test can be worth more than
# knowing the strength exactly, which would save 427 on average.
#
# ## Testing for as long as it pays
#
# The campaign buys one experiment at a time, starting with the one that gains most for its price.
# It stops when neither one experiment nor a short sequence of them is worth what it costs.

# %%
result = campaign.run()
print(result)
for experiment in campaign.experiments:
    print(f"{experiment.name} gave {experiment.value:.1f}. {experiment.purpose}")
assert result.stopped_by == "decided"

# %% [markdown]
# The expected costs leave out what was spent on the tests, since that money is gone whichever
# action is taken. Runs of a simulator are valued in the same way, so give each surrogate its `cost`
# in the same unit.
#
# A choice in money takes every risk at its expected cost. Where lives are at stake, a limit on the
# probability usually applies as well. Check that limit with `Decided`, in a campaign on the same
# file.
