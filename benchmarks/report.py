"""Results as a table, and as a chart."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

HEADER = "| Measure | Ours | Against | Ratio | Also measured |\n|---|--:|--:|--:|---|"


@dataclass
class Result:
    """Figures are seconds, unless `unit` names another."""

    measure: str
    ours: float
    against: str
    reference: float
    others: Mapping[str, float] = field(default_factory=dict)
    unit: str = ""

    def __str__(self) -> str:
        ratio = self.ours / self.reference
        others = ", ".join(f"{name} {self._shown(value)}" for name, value in self.others.items())
        against = f"{self.against} {self._shown(self.reference)}"
        return f"| {self.measure} | {self._shown(self.ours)} | {against} | {ratio:.2f} | {others} |"

    def _shown(self, value: float) -> str:
        return f"{float(f'{value:.3g}'):,.10g} {self.unit}" if self.unit else duration(value)


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if abs(seconds) >= 0.9995 else (1e3, "ms") if abs(seconds) >= 0.0009995 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def draw_checks(results: list[Result], path: Path) -> None:
    """One bar for each kind of check of ours, and one for each peer."""
    from matplotlib.figure import Figure

    ours = {f"acl-middleware: {result.measure}": result.ours for result in results}
    peers = {name: value for r in results for name, value in {r.against: r.reference, **r.others}.items()}
    bars = sorted((ours | peers).items(), key=lambda bar: -bar[1])
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    axes = figure.subplots()
    colours = ["#1f6feb" if name in ours else "#afb8c1" for name, _ in bars]
    drawn = axes.barh([name for name, _ in bars], [value * 1e6 for _, value in bars], color=colours, log=True)
    axes.bar_label(drawn, [duration(value) for _, value in bars], padding=4)
    axes.set_xlim(0.1, bars[0][1] * 5e6)
    axes.set_xlabel("microseconds for one check (logarithmic; shorter is better)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
