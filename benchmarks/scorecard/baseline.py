"""The committed outcomes that a run of the scorecard is compared with.

The file holds one line for each problem of each draw. Draw 0 is the fixed problems. The others
show how much the figures vary by chance from one set of fresh problems to the next.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks import study
from benchmarks.scorecard.figures import Pair
from benchmarks.scorecard.problem import Outcome
from benchmarks.scorecard.running import Case

PATH = Path(__file__).with_name("baseline.jsonl")
_DIGITS = 4  # significant ones, so that the file stays small and its changes can be read


@dataclass
class Baseline:
    """Attributes:
    outcomes: by the key of each problem, and then by draw.
    commits: by draw, the commit whose code made it.
    """

    outcomes: dict[str, dict[int, Outcome]] = field(default_factory=dict)
    commits: dict[int, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path = PATH) -> "Baseline":
        baseline = cls()
        for line in path.read_text().splitlines() if path.exists() else ():
            row = json.loads(line)
            draw, key = row.pop("draw"), row.pop("problem")
            baseline.commits[draw] = row.pop("commit")
            baseline.outcomes.setdefault(key, {})[draw] = Outcome(**row)
        return baseline

    def write(self, path: Path = PATH) -> None:
        lines = []
        for draw, commit in sorted(self.commits.items()):
            for key, by_draw in self.outcomes.items():
                if draw in by_draw:
                    row = {"draw": draw, "problem": key, "commit": commit}
                    row |= _shortened(by_draw[draw])
                    # An outcome may hold NumPy's booleans, which JSON does not know.
                    lines.append(json.dumps(row, default=lambda x: x.item()) + "\n")
        path.write_text("".join(lines))

    def add(self, outcomes: Mapping[Case, Outcome]) -> None:
        commit = study.commit()
        for case, outcome in outcomes.items():
            self.outcomes.setdefault(case.key, {})[case.draw] = outcome
            self.commits[case.draw] = commit

    def pair(self, case: Case, outcome: Outcome) -> Pair | None:
        """Return the outcome beside the baseline's, or None if the baseline lacks its kind."""
        if not (by_draw := self.outcomes.get(case.key)):
            return None
        every = list(by_draw.values())
        return Pair(outcome, [by_draw[case.draw]] if case.draw in by_draw else every, every)


def _shortened(outcome: Outcome) -> dict[str, object]:
    """Leave out the defaults, and the remark, which may hold a path of one machine."""
    defaults, row = asdict(Outcome()), asdict(outcome)
    kept = {k: value for k, value in row.items() if value != defaults[k] and k != "remark"}
    return {k: float(f"{v:.{_DIGITS}g}") if isinstance(v, float) else v for k, v in kept.items()}
