"""Draw the README's picture."""

from matplotlib.figure import Figure

import seqdesign as sd
from benchmarks import study

if __name__ == "__main__":
    file = study.model_file("four_branch")
    campaign = sd.Campaign(file["model"], file["quantity"])
    campaign.run()
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    sd.plot.surrogate(campaign, "g", ax=left)
    sd.plot.convergence(campaign, ax=right).axhline(
        4.45733e-3, color="k", linestyle=":", label="truth"
    )
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    figure.savefig(study.ROOT / "docs" / "images" / "campaign.png", dpi=90)
