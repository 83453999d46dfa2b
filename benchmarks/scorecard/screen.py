"""What the scorecard prints."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.scorecard.baseline import Baseline
from benchmarks.scorecard.figures import FIGURES, STILL_WRONG, Figure, Pair
from benchmarks.scorecard.problem import Outcome
from benchmarks.scorecard.running import GENERATED, KNOWN_FAULTS, Case

_LABEL_WIDTH, _CELL_WIDTH = 22, 13
_MOST_NAMED = 8  # single problems, so that the output stays one screen
_MANY_MORE_RUNS = 2  # times the most that the baseline's problems of its kind took


def _cell(figure: Figure, pairs: Sequence[Pair]) -> str:
    now, before, is_worse = figure.compare(pairs)
    return f"{'!' * is_worse}{figure.text(now)} ({figure.text(before)})"


def _line(label: str, cells: Sequence[str]) -> str:
    return f"{label:<{_LABEL_WIDTH}}" + "".join(f"{cell:>{_CELL_WIDTH}}" for cell in cells)


@dataclass(frozen=True)
class Card:
    """One run's outcomes, beside the baseline."""

    outcomes: Mapping[Case, Outcome]
    baseline: Baseline

    def pairs(self, families: Sequence[str]) -> list[Pair]:
        own = (item for item in self.outcomes.items() if item[0].family in families)
        return [pair for case, outcome in own if (pair := self.baseline.pair(case, outcome))]

    def _rows(self) -> Iterator[tuple[str, Sequence[Figure], list[Pair]]]:
        groups = {family: [family] for family in GENERATED} | {"all": list(GENERATED)}
        for label, families in groups.items():
            if pairs := self.pairs(families):
                yield label, FIGURES, pairs
        if pairs := self.pairs(list(KNOWN_FAULTS)):
            yield "known faults", [STILL_WRONG], pairs

    @property
    def worse(self) -> list[str]:
        """The figures that are worse than the baseline's by more than chance."""
        return [
            f"{figure.heading} ({label})"
            for label, figures, pairs in self._rows()
            for figure in figures
            if figure.compare(pairs).is_worse
        ]

    @property
    def errors(self) -> list[Case]:
        """The generated problems that raised an error, which is never a matter of chance."""
        return [c for c, o in self.outcomes.items() if c.family in GENERATED and o.remark]

    def table(self) -> Iterator[str]:
        yield _line("now (baseline)", [figure.heading for figure in FIGURES])
        for label, figures, pairs in self._rows():
            cells = [_cell(figure, pairs) for figure in figures]
            if figures is FIGURES:
                yield _line(f"{label:<16}{len(pairs):>4}", cells)
            else:
                yield _line(f"{label:<16}{len(pairs):>4}", cells) + " are still wrong"

    def _news(self, case: Case, now: Outcome) -> str | None:
        pair = self.baseline.pair(case, now)
        if pair is None:
            return "is not in the baseline"
        if case.family in KNOWN_FAULTS:
            if all(old.right != now.right for old in pair.every):
                return f"is now {'right' if now.right else 'wrong'}: {now.remark}"
        elif now.remark:
            return f"raised {now.remark}"
        elif now.false_stop:
            return f"stopped falsely: {now.error:+.0%}, at a stated {now.stated:.0%}"
        elif case.family == "combinations" and case.draw not in self.baseline.commits:
            return None  # Its features are drawn too, so the baseline has nothing like it.
        elif now.runs > _MANY_MORE_RUNS * (most := max(old.runs or np.inf for old in pair.matched)):
            return f"took {now.runs:.0f} runs, against {most:.0f}"
        return None

    def news(self) -> Iterator[str]:
        """Name the single problems that a reader should look at, which a mean could hide."""
        found = [(c, text) for c, o in self.outcomes.items() if (text := self._news(c, o))]
        for case, text in found[:_MOST_NAMED]:
            yield f"{describe(case)} {text}"
        if len(found) > _MOST_NAMED:
            yield f"There are {len(found) - _MOST_NAMED} more like these. --each lists them all."

    def each(self) -> Iterator[str]:
        for case, now in self.outcomes.items():
            if case.family in KNOWN_FAULTS:
                text = f"{'right' if now.right else 'WRONG'}: {now.remark}"
            elif now.error is None:
                text = now.remark or "no estimate"
            else:
                text = f"{now.runs:.0f} runs, {now.error:+.1%} off at a stated {now.stated:.1%}"
                text += ", FALSE STOP" * now.false_stop + ", not covered" * (not now.covered)
                text += ", not converged" * (not now.finished)
            yield f"{describe(case)}: {text}; {now.cpu:.1f} s"


def describe(case: Case) -> str:
    return case.key if case.family in KNOWN_FAULTS else f"{case.key} ({case.title})"


def ablation_header() -> str:
    return _line("without it (with it)", [figure.heading for figure in FIGURES]) + "  families"


def ablation_line(name: str, card: Card, families: Sequence[str]) -> str:
    """One mechanism's row: the figures of its families when it is switched off."""
    if {*families} <= {*KNOWN_FAULTS}:
        return f"{_line(name, [_cell(STILL_WRONG, card.pairs(families))])} {families[0]} are wrong"
    cells = [_cell(figure, card.pairs(families)) for figure in FIGURES]
    errors = f"; {len(card.errors)} raised an error" * bool(card.errors)
    return f"{_line(name, cells)}  {', '.join(families)}{errors}"
