"""A table and its method as a whole node in C99. Only numbers reach it, never a user's text."""

from importlib import resources
from string import Template
from typing import NamedTuple

from node_agent.exported.c_code import Body, field_type, for_each, literal, named, wrapped
from node_agent.exported.c_slot import CSlot
from node_agent.exported.method import method_of
from node_agent.exported.rules import follow, mac_rules, may_transmit
from node_agent.exported.table import Table
from node_agent.mac.sensing import SOUNDS_IDLE

_UPDATE = {"had_frame": named("had_frame", "bool"), "result": named("(int32_t)result", "int32_t")}
_DECIDE = {"has_frame": named("has_frame", "bool"), "random_bits": named("random_bits", "int32_t")}
_OTHER_BINS = "\n * The idle bins are of the frame's {0} times {2}, and not of a count of slots."


class CNode(NamedTuple):
    header: str
    table_bytes: int


def c_node(table: Table) -> CNode:
    method = method_of(table.settings, table.parameters)
    mac = table.settings.mac
    slot = CSlot(mac.sensing)
    graph = slot.graph
    done = follow(slot, mac_rules(mac))["frame_done"]
    method.update(slot)
    graph.op("Return", done.as_bools())
    update = Body(graph, slot.variables, _UPDATE)

    graph.nodes.clear()
    wanted = table.decide(slot, method.observe(slot))
    graph.op("Return", (may_transmit(slot, mac) & wanted).name)
    decide = Body(graph, slot.variables, _DECIDE)

    fields, firsts = [], []
    # Arrays come last, so that the other fields are within reach of a short offset.
    for name, each in sorted(slot.variables.items(), key=lambda v: (v[1].size, field_type(v[1]))):
        kind, length = field_type(each), f"[{each.size}]" if each.size > 1 else ""
        fields.append(f"    {kind} {name}{length};")
        first = f"node->{name}{'[i]' if length else ''} = {literal(each.first, kind)};"
        firsts.append("    " + for_each(each.size, first))
    tables = update.tables | decide.tables
    size = sum(graph.constants[name].nbytes for name in tables if not name.startswith("constant_"))
    unheard = "".join(f" KISS_{result.name} counts as idle." for result in SOUNDS_IDLE[mac.sensing])
    frame = resources.files(__package__).joinpath("node.h").read_text(encoding="utf-8")
    header = Template(frame).substitute(
        formulation=table.settings.formulation_name,
        table_bytes=size,
        sensing=f"{mac.sensing}.{unheard}",
        bins=_OTHER_BINS.format(*method.wait) if method.wait and method.wait.due else "",
        macros="".join(f"#define KISS_{name} {value}\n" for name, value in slot.macros.items()),
        fields="\n".join(fields),
        tables="\n".join(map(wrapped, tables.values())),
        update="\n".join(update.lines),
        first_values="\n".join(firsts),
        const="" if any(node.kind == "Store" for node in graph.nodes) else "const ",
        decide="\n".join(decide.lines),
        at_limit="it is dropped" if mac.drop_at_retry_limit else "only the count starts again",
    )
    return CNode(header, size)
