"""The result of ``sobol_indices``."""

from dataclasses import dataclass
from typing import Any

from seqdesign import wording
from seqdesign.wording import html_table


@dataclass(frozen=True, kw_only=True, repr=False)
class SobolIndices:
    """What ``sobol_indices`` found. Inputs that depend on each other have one key, ``"a & b"``.

    Attributes:
        node: the name of the node whose variance is shared out.
        first: for each input, the share of the variance that would go, on average, if that input
            were known.
        total: for each input, the share that would remain if all the others were known.
        first_interval, total_interval: 95% intervals, which cover the sampling error and the
            surrogates' errors.
        mean, std: the node's mean and standard deviation.
        warnings: reasons to distrust the indices, in words.
    """

    node: str
    first: dict[str, float]
    total: dict[str, float]
    first_interval: dict[str, tuple[float, float]]
    total_interval: dict[str, tuple[float, float]]
    mean: float
    std: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON."""
        return {**vars(self), "warnings": list(self.warnings)}

    def _table(self) -> tuple[list[str], list[list[str]]]:
        header = ["input", "first order", "95% interval", "total", "95% interval"]
        rows = [
            [
                name,
                f"{self.first[name]:.3f}",
                "{:.3f} to {:.3f}".format(*self.first_interval[name]),
                f"{self.total[name]:.3f}",
                "{:.3f} to {:.3f}".format(*self.total_interval[name]),
            ]
            for name in sorted(self.total, key=lambda name: -self.total[name])
        ]
        return header, rows

    def _notes(self) -> list[tuple[str, str]]:
        moments = f"{self.node}: mean {self.mean:.4g}, standard deviation {self.std:.4g}"
        return [("variance of", moments), *(("warning", warning) for warning in self.warnings)]

    def __repr__(self) -> str:
        return f"{wording.text_table(*self._table())}\n\n{wording.as_text(self._notes())}"

    def _repr_html_(self) -> str:
        return html_table(*self._table()) + html_table((), self._notes())
