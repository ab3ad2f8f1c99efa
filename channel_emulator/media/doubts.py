"""Positions that are allowed, and yet can hardly be what was meant."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from channel_emulator.media.settings import GeometrySettings

_NODES_SHOWN = 10
_NEAREST_M = 1.0  # the path loss is the same for every shorter distance


def doubts(
    geometry: GeometrySettings,
    node_ids: Collection[str] | None = None,
    access_point: str | None = None,
) -> Iterator[str]:
    """Warnings of the places of these nodes, or of any that may come."""
    places = {
        node: complex(*place)
        for node, place in geometry.positions.items()
        if node_ids is None or node in node_ids
    }
    yield from _crowding({node: at for node, at in places.items() if node != access_point})
    reach = _reach_m(geometry)
    verb = "never" if geometry.fading == "none" else "only with luck"
    effect = f"beyond the {reach:,.0f} m that a frame reaches, so the access point {verb} hears"
    remedy = "or change channel.geometry.power_dbm or exponent"
    if far := [node for node, place in places.items() if max(abs(place), _NEAREST_M) > reach]:
        farthest = max(abs(places[node]) for node in far)
        yield (
            f"{_named(far)} up to {farthest:,.0f} m away, {effect} from there; check that the "
            f"positions are metres from the access point, {remedy}"
        )
    at_random = node_ids is None or len(places) < len(node_ids)
    if at_random and geometry.radius_m is not None and geometry.radius_m > reach:
        yield (
            f"channel.geometry.radius_m places nodes up to {geometry.radius_m:,.0f} m away, "
            f"{effect} the farthest; lower it, {remedy}"
        )


def _crowding(places: Mapping[str, complex]) -> Iterator[str]:
    times = Counter(places.values())
    if len(times) > 1 and is_one_spot(times):
        yield (
            "all the nodes stand within a metre of one another; give metres, and not kilometres "
            "or degrees, or give a file with the columns node, lat and lon"
        )
    elif near := [node for node, place in places.items() if abs(place) < _NEAREST_M]:
        yield (
            f"{_named(near)} less than a metre from the access point, which is at 0, 0 and is "
            "not one of the nodes unless channel.access_point names it"
        )
    elif twins := [node for node, place in places.items() if times[place] > 1]:
        yield f"{_named(twins)} each in exactly the same place as another"


def is_one_spot(places: Collection[complex]) -> bool:
    """Whether they are all less than one unit apart, both east and north."""
    axes = [place.real for place in places], [place.imag for place in places]
    return all(max(axis) - min(axis) < _NEAREST_M for axis in axes)


def _reach_m(geometry: GeometrySettings) -> float:
    """How far a lone frame of the mean power is decoded."""
    spare_db = (
        geometry.power_dbm - geometry.loss_at_1m_db - geometry.noise_dbm - geometry.capture_db
    )
    if spare_db < 0:
        return 0.0
    decades = spare_db / (10 * geometry.exponent) if geometry.exponent else math.inf
    return math.pow(10, min(decades, 99))


def _named(nodes: list[str]) -> str:
    if len(nodes) == 1:
        return f"node {nodes[0]} is"
    more = f" and {len(nodes) - _NODES_SHOWN:,} more" if len(nodes) > _NODES_SHOWN else ""
    return f"nodes {', '.join(nodes[:_NODES_SHOWN])}{more} are"
