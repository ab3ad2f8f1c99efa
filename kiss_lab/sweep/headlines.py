"""What a sweep leads with, on the terminal and in its report."""

from collections import defaultdict

from kiss_base.collapse import advice
from kiss_base.wording import counted
from kiss_lab.metrics.collapse import COLLAPSED, is_collapsed
from kiss_lab.sweep.tables import SweepTables

_MOST_CASES_NAMED = 4


def headline_metrics(tables: SweepTables) -> tuple[str, ...]:
    """If any run is not saturated, what was offered and delivered comes first."""
    measured = set(tables.results["metric"].to_pylist())
    has_short_slots = any(
        run.get("time_throughput") not in (None, run["throughput"])
        for run in tables.runs.to_pylist()
    )
    rates = ("throughput", *["time_throughput"] * has_short_slots)
    if "demand_fairness" in measured:
        shown = ("offered_load", "delivered_share", *rates, "demand_fairness", "fairness")
        return *shown, *(name for name in ("age_mean", "deadline_share") if name in measured)
    return *rates, "fairness", *measured & {"deadline_share"}


def runs_by_warning(tables: SweepTables) -> dict[str, str]:
    """Each warning, with the runs that have it in words. Collapses lead, and then the commonest."""
    cases: dict[str, list[str]] = defaultdict(list)
    for run in tables.runs.to_pylist():
        texts = run["warnings"].split(" | ") if run.get("warnings") else []
        if is_collapsed(run) and not any(text.startswith(COLLAPSED) for text in texts):
            texts.append(f"{COLLAPSED} {advice(False)}")  # an earlier release did not say so
        point = (f"{axis}={run[axis]}" for axis in tables.axes)
        for text in texts:
            cases[text].append(", ".join(filter(None, [run["variant"], *point])))
    ranked = sorted(cases, key=lambda text: (COLLAPSED not in text, -len(cases[text])))
    return {text: _in_words(cases[text]) for text in ranked}


def _in_words(cases: list[str]) -> str:
    names = list(filter(None, dict.fromkeys(cases)))
    if (more := len(names) - _MOST_CASES_NAMED) > 0:
        names[_MOST_CASES_NAMED:] = [f"and {counted(more, 'more case')}"]
    return counted(len(cases), "run") + (f" ({'; '.join(names)})" if names else "")
