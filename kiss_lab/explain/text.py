"""An explanation as people read it."""

import math
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from kiss_base.wording import counted
from kiss_lab.explain.c_header import size_in_bytes
from kiss_lab.explain.explanation import COMPARED, Explanation, FeatureExplanation
from kiss_lab.explain.features import Feature
from kiss_lab.explain.visits import Visits, bin_names, measured
from kiss_lab.metrics import METRICS
from kiss_lab.report.numbers import metric_text
from kiss_lab.report.style import label, printable
from kiss_lab.summary import Summary
from node_agent.exported.method import Method
from node_agent.exported.study import Finding
from node_agent.exported.table import ENOUGH_VISITS, Counts
from node_agent.policies.table import LAST_SLOTS

_CELL = 5
_MARGIN = 18


def describe(explanation: Explanation | FeatureExplanation) -> str:
    plan = explanation.plan
    nodes = sum(node.settings.policy == plan.settings.policy for node in plan.nodes)
    others = len(plan.nodes) - nodes
    beside = f" beside {counted(others, 'TDMA node')}" if others else ""
    lines = [
        f"Node {label(explanation.node_id)}'s policy, frozen, in "
        f"{'each of ' if nodes > 1 else ''}{counted(nodes, 'node')}{beside}: "
        f"{counted(plan.slots, 'slot')}, {plan.settings.traffic.kind} traffic, seed {plan.seed}",
        "",
        f"Transmit probability in % with a frame waiting (. under {ENOUGH_VISITS} visits)",
    ]
    if isinstance(explanation, Explanation):
        visits = explanation.visits
        lines += [*_grid(visits), *_other_states(visits)]
    elif explanation.findings:
        lines[-1] = f"Each figure is in %, over the whole run (. under {ENOUGH_VISITS} visits)"
        lines += [line for finding in explanation.findings for line in _finding(finding)]
    else:
        lines += _situations(explanation.situations)
        lines += [line for feature in explanation.features for line in _feature(feature)]
    if explanation.with_table is not None:
        lines += ["", *_comparison(explanation, explanation.with_table)]
    else:
        lines += ["", "Over the second half of the run"]
        for name in COMPARED:
            value = metric_text(name, explanation.with_network[name])
            lines.append(f"  {METRICS[name].label}: {value}")
    return "\n".join(line.rstrip() for line in lines)


def _situations(situations: dict[str, Counts]) -> Iterator[str]:
    for name, cell in situations.items():
        if cell[0]:
            percent, decisions = _percent(float(measured(cell))), counted(int(cell[0]), "decision")
            yield f"  {name:<{max(map(len, situations))}}{percent:>8}   of {decisions}"


def _finding(finding: Finding) -> Iterator[str]:
    yield f"\n{finding.title}"
    if isinstance(finding.cases[0], str):
        yield f"  {finding.by:<26}{finding.share:>22}"
        for case, cell in zip(finding.cases, finding.counts, strict=True):
            if cell[0]:
                share = float(measured(cell))
                percent = f"{100 * share:.2f}" if 0 < share < 0.01 else _percent(share)
                yield f"  {case:<26}{percent:>22}   of {counted(int(cell[0]), 'slot')}"
    yield from textwrap.wrap(finding.remark, 80, initial_indent="  ", subsequent_indent="  ")


def _feature(feature: Feature) -> Iterator[str]:
    title = printable(feature.name)
    yield f"\n{title}: {printable(feature.meaning)}"
    names, probabilities = feature.bin_names, measured(feature.counts)
    for name, probability in zip(names, probabilities, strict=True):
        yield f"  {title} is {name:<20}{_percent(probability):>8}"
    if np.nan_to_num(probabilities).max() > np.nan_to_num(probabilities, nan=1).min():
        most, least = names[np.nanargmax(probabilities)], names[np.nanargmin(probabilities)]
        yield f"  It transmits most when {title} is {most}, and least when it is {least}."


def _grid(visits: Visits) -> Iterator[str]:
    heard = [i for i, last in enumerate(LAST_SLOTS) if last != "sent" or not visits.sent_in_one_bin]
    retries = "".join(name.rjust(_CELL) for name in bin_names(visits.retries_from))
    width = max(len(retries), len("  collision"))

    def line(head: str, blocks: Iterable[str]) -> str:
        return head.ljust(_MARGIN) + " |".join(block.rjust(width) for block in blocks)

    yield line("last slot", (LAST_SLOTS[last].center(width) for last in heard))
    yield line("retries", [retries] * len(heard))
    probabilities = measured(visits.with_frame)
    for idle, name in enumerate(visits.idle_names):
        if idle or not np.isnan(probabilities[heard, :, idle]).all():  # idle 0 needs an arrival
            blocks = (
                "".join(_percent(value).rjust(_CELL) for value in probabilities[last, :, idle])
                for last in heard
            )
            yield line(f"{visits.idle_feature.replace('_', ' ')} {name}", blocks)
    if visits.due is not None:
        yield f"A frame is due when its urgency reaches {visits.due:g}."
        yield "Each row covers the values from its own number up to that of the next row."


def _other_states(visits: Visits) -> Iterator[str]:
    if visits.sent_in_one_bin:
        after_sending = measured(visits.with_frame[LAST_SLOTS.index("sent"), :, 0])
        by_retries = _listed(bin_names(visits.retries_from), after_sending)
        yield f"Just after its own transmission, by retries:  {by_retries}"
    if visits.without_frame.any():
        yield "With no frame, by last slot:  " + _listed(LAST_SLOTS, measured(visits.without_frame))


def _listed(names: Iterable[str], values: Iterable[float]) -> str:
    return "   ".join(f"{n}: {_percent(value)}" for n, value in zip(names, values, strict=True))


def _percent(probability: float) -> str:
    if math.isnan(probability):
        return "."
    return "100" if probability >= 0.9995 else f"{100 * probability:.1f}"


def _comparison(
    explanation: Explanation | FeatureExplanation, with_table: Summary
) -> Iterator[str]:
    names = Method.compared if isinstance(explanation, Explanation) else explanation.compared
    rows = [("Over the second half", *names, "difference")]
    for name in COMPARED:
        network, table = explanation.with_network[name], with_table[name]
        change = f"{table / network - 1:+.1%}" if network and table is not None else ""
        texts = metric_text(name, network), metric_text(name, table)
        rows.append((METRICS[name].label, *texts, change))
    sizes = f"{explanation.network_bytes:,}", f"{size_in_bytes(explanation.table):,}"
    rows.append(("Size in bytes", *sizes, ""))
    width = max(len(row[0]) for row in rows)
    for head, *cells in rows:
        yield head.ljust(width) + "".join(cell.rjust(max(16, len(names[1]) + 2)) for cell in cells)
    throughput = explanation.with_network["throughput"]
    if 0 < throughput < 1:
        chance = 1.96 * math.sqrt(throughput * (1 - throughput) / (explanation.plan.slots / 2))
        yield f"Chance alone moves each throughput by about ±{chance:.3f}; more --slots narrow it."
