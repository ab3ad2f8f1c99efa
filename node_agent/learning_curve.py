"""A node's record of its own learning, and the file that holds it. See docs/formats.md."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, NonNegativeInt, PositiveInt, ValidationError

from kiss_base.errors import InputError
from kiss_base.files import read_bytes, write_atomically
from kiss_base.logs import log
from node_agent.types import LearningFigures

FILE_NAME = "learning.json"
FORMAT_VERSION = 1
MOST_POINTS = 160
_LEAST_SPAN = 100
_MAX_FILE_BYTES = 2**20


@dataclass(slots=True)
class Point:
    end: PositiveInt  # the slots that the node had counted by then
    slots: PositiveInt
    reward: float  # the mean over those slots
    updates: NonNegativeInt
    loss: float | None  # the mean over those updates
    exploration: float | None  # at the end

    def followed_by(self, later: "Point") -> "Point":
        slots, updates = self.slots + later.slots, self.updates + later.updates
        reward = self.reward * self.slots + later.reward * later.slots
        loss = (self.loss or 0) * self.updates + (later.loss or 0) * later.updates
        mean_loss = loss / updates if updates else None
        return Point(later.end, slots, reward / slots, updates, mean_loss, later.exploration)


class LearningCurve:
    """Each point covers a span of slots, which doubles whenever there would be too many points.

    The station adds to `reward` and counts down `slots_left` itself, to save a call in each slot.
    """

    def __init__(self, slots: int = 0) -> None:
        self.points: list[Point] = []
        self._closed_at = slots
        self.reward = 0.0
        self._span = _LEAST_SPAN
        self._plan_next_point()

    @property
    def has_new_slots(self) -> bool:
        return self._due_at - self.slots_left > self._closed_at

    def close_point(self, figures: LearningFigures) -> None:
        """End a point here. One that ends early is completed by the next."""
        end = self._due_at - self.slots_left
        slots = end - self._closed_at
        # A user's policy may give numpy's numbers, which JSON does not take.
        updates = int(figures.updates)
        loss = float(figures.total_loss) / updates if updates else None
        exploration = None if figures.exploration is None else float(figures.exploration)
        self._add(Point(end, slots, float(self.reward) / slots, updates, loss, exploration))
        self._closed_at, self.reward = end, 0.0
        self._plan_next_point()

    def take_over(self, points: Iterable[Point]) -> None:
        """Go on from these points, but for any that are later than the node's own state."""
        earlier = [point for point in points if point.end <= self._closed_at]
        self.points = []
        for point in earlier:
            self._add(point)

    def _add(self, point: Point) -> None:
        if self.points and (self.points[-1].end - 1) // self._span == (point.end - 1) // self._span:
            point = self.points.pop().followed_by(point)
        self.points.append(point)

    def _plan_next_point(self) -> None:
        while self._closed_at > self._span * MOST_POINTS:
            self._span *= 2
            self.take_over(self.points)
        self.slots_left = self._span - self._closed_at % self._span
        self._due_at = self._closed_at + self.slots_left


class _Header(BaseModel):
    format: int


class _File(_Header):
    points: list[Point]


def save_curve(points: list[Point], folder: Path) -> None:
    """Warns of a failure, as a node must not stop for the sake of a picture."""
    content = _File.model_construct(format=FORMAT_VERSION, points=points).model_dump_json()
    try:
        write_atomically(folder / FILE_NAME, f"{content}\n".encode())
    except OSError as error:
        log.warning("learning curve not saved", path=str(folder / FILE_NAME), cause=error.strerror)


def read_curve(folder: Path) -> list[Point]:
    path = folder / FILE_NAME
    content = read_bytes(path, _MAX_FILE_BYTES)
    try:
        if _Header.model_validate_json(content).format > FORMAT_VERSION:
            raise InputError(f"{path} has a format newer than {FORMAT_VERSION}; upgrade kiss-mac")
        points = _File.model_validate_json(content).points
    except ValidationError:
        raise InputError(f"{path} is damaged: it is not a learning curve") from None
    ends = [point.end for point in points]
    if ends != sorted(set(ends)):
        raise InputError(f"{path} is damaged: its points are out of order")
    return points


def resume_curve(curve: LearningCurve, folder: Path) -> None:
    """A file that cannot be read is set aside, and the curve begins anew."""
    path = folder / FILE_NAME
    if not path.exists():
        return
    try:
        curve.take_over(read_curve(folder))
    except InputError as error:
        aside = path.with_suffix(".unread")
        with suppress(OSError):
            path.replace(aside)
        log.warning("learning curve begins anew", cause=str(error), moved_to=str(aside))
