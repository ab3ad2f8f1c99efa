"""Latitude and longitude, as metres east and north of the access point."""

import math
import re

# WGS 84, which GPS and web maps use.
_EQUATOR_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_SHAPE = _FLATTENING * (2 - _FLATTENING)  # the square of the eccentricity

_AXES = {"latitude": (90, "NS"), "longitude": (180, "EW")}
_PARTS = ("degrees", "minutes", "seconds")
_PART = r"\d{1,3}(?:[.,]\d{0,20})?"
_ANGLE = re.compile(
    rf"(?P<before>[-+NSEW]?) ?(?P<degrees>{_PART}(?:E[-+]\d\d?)?)"
    rf"(?: ?[°º] ?(?:(?P<minutes>{_PART})['\u2019\u2032] ?"
    rf"(?:(?P<seconds>{_PART})[\"\u201d\u2033])?)?)?"
    r" ?(?P<after>[NSEW]?)",
    re.ASCII,
)


def read_angle(cell: str, axis: str) -> float:
    """Degrees, from a text such as -11.4031, 11,4031 W or 11°24'11"W. Raises ValueError."""
    most, sides = _AXES[axis]
    if angle := _ANGLE.fullmatch(cell.strip().upper().replace("\u2212", "-")):
        parts = [float((angle[name] or "0").replace(",", ".")) for name in _PARTS]
        degrees, side = parts[0] + parts[1] / 60 + parts[2] / 3600, angle["before"] + angle["after"]
        if degrees <= most and max(parts[1:]) < 60 and side in ("", "+", "-", *sides):
            return -degrees if side in ("-", sides[1]) else degrees
    raise ValueError(f"{axis} {cell.strip()[:40]!r} is not a number of degrees within ±{most}")


def east_and_north(place: tuple[float, float], origin: tuple[float, float]) -> complex:
    """Each is a latitude and a longitude. The result is as long as the straight line between."""
    latitude = math.radians(origin[0])
    here, there = _from_centre(origin[0], 0), _from_centre(place[0], place[1] - origin[1])
    outward, east, upward = (end - start for start, end in zip(here, there, strict=True))
    north = upward * math.cos(latitude) - outward * math.sin(latitude)
    bearing = math.atan2(north, east)
    return math.dist(here, there) * complex(math.cos(bearing), math.sin(bearing))


def _from_centre(latitude: float, longitude: float) -> tuple[float, float, float]:
    north, east = math.radians(latitude), math.radians(longitude)
    normal = _EQUATOR_M / math.sqrt(1 - _SHAPE * math.sin(north) ** 2)
    from_axis, upward = normal * math.cos(north), normal * (1 - _SHAPE) * math.sin(north)
    return from_axis * math.cos(east), from_axis * math.sin(east), upward
