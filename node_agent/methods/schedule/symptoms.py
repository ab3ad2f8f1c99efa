"""Moving averages that tell a merely noisy channel from neighbours that keep to no schedule."""

from dataclasses import dataclass

from node_agent.methods.schedule.phases import vacancy
from node_agent.types import COLLISION, IDLE, NO_ACK, SUCCESS, SlotReport

CLAIM_LOSS_STEP, LOSS_STEP, HIT_STEP, ONE_OFF_STEP, FLEETING_STEP = 0.014, 0.2, 0.005, 0.001, 0.06
QUIET_STEP, LAPSE_STEP, LASTING_STEP = 0.02, 0.01, 0.0005
# A settled node makes few claims, and would otherwise remember its start for ever.
CLAIM_LOSS_FADE = 5e-5
# A periodic neighbour looks like random access until it is found. Each of its slots then clears
# some of that evidence, or the first node to get over it would take all the idle time.
ONE_OFF_KEPT_WHEN_BLOCKED = 0.98

# Hidden nodes: idle slots are doubted once most claims fail, and many attempts of all kinds.
DOUBTED_CLAIM_LOSS, DOUBT_PER_LOSS = (0.5, 0.567), 2.1
# A node with few phases fails more often, so without this cap its doubt would feed on itself.
MOST_DOUBT = 0.85
# A noisy channel fails as often, but leaves fewer phases vacant than this range.
DOUBTED_VACANCY = 0.025, 0.35
# A network that is starting fails as often too, but is mostly past that when `lasting` gets here.
DOUBTED_LASTING = 0.55, 0.8
# Random access: phases in use are hit, and frames get through once without coming back.
ONE_OFF_USED = 0.58, 0.68  # the range of `used` after a single success
RANDOM_ACCESS_SCALE, RANDOM_ACCESS_FROM, FLEETING_OFFSET = 1500.0, 0.075, 0.1
# One such node in a full channel hits this share of the phases, and hardly ever gets through.
# More hits are heavy noise, where no slots can be spared. The range has edges of this width.
LONE_HITS, LONE_HITS_EDGE = (0.006, 0.16), 0.03
# Slotted ALOHA does best with about this share of its slots idle.
CROWDED_BELOW = 0.38
# More lapses than missed detections explain: some neighbour keeps to another period.
OUT_OF_STEP_FROM = 0.22


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def _across(value: float, span: tuple[float, float]) -> float:
    low, high = span
    return clip((value - low) / (high - low), 0, 1)


@dataclass(slots=True)
class Symptoms:
    loss: float = 0.0  # failures per attempt
    claim_loss: float = 0.0  # failures per attempt in phases that are not the node's own
    hit: float = 0.0  # collisions per slot in a phase that is in use, leaving out its claims
    lasting: float = 0.0  # the share of the time that has hits; those of a restart are brief
    lapse: float = 0.0  # idle slots per slot in a phase that is in use
    quiet: float = 1.0  # idle slots per slot heard in a vacant phase
    one_off: float = 0.0  # per slot, idle slots one cycle after a first success
    fleeting: float = 0.0  # the same, per first success

    def update(self, slot: SlotReport, used: float, own: bool) -> None:
        result = slot.result
        idle, after_first = result is IDLE, ONE_OFF_USED[0] < used < ONE_OFF_USED[1]
        self.one_off += ONE_OFF_STEP * ((idle and after_first) - self.one_off)
        if after_first and (idle or result is SUCCESS):
            self.fleeting += FLEETING_STEP * (idle - self.fleeting)
        self.lapse += LAPSE_STEP * used * (idle - self.lapse)
        self.lasting += LASTING_STEP * (min(self.hit / LONE_HITS[0], 1) - self.lasting)
        self.claim_loss -= CLAIM_LOSS_FADE * self.claim_loss
        collided = result is COLLISION or result is NO_ACK
        if slot.sent:
            self.loss += LOSS_STEP * (collided - self.loss)
            if not own:
                self.claim_loss += CLAIM_LOSS_STEP * (collided - self.claim_loss)
                return
        elif not own:
            self.quiet += QUIET_STEP * vacancy(used) * (idle - self.quiet)
        self.hit += HIT_STEP * used * (collided - self.hit)

    def pass_over(self) -> None:
        """The slot was a periodic neighbour's."""
        self.one_off *= ONE_OFF_KEPT_WHEN_BLOCKED

    def doubt(self, vacant: float) -> float:
        """How far, from 0 to MOST_DOUBT, slots that sound idle seem to be those of hidden nodes."""
        if vacant <= DOUBTED_VACANCY[0] or self.claim_loss <= DOUBTED_CLAIM_LOSS[0]:
            return 0.0
        return (
            _across(vacant, DOUBTED_VACANCY)
            * _across(self.claim_loss, DOUBTED_CLAIM_LOSS)
            * min(DOUBT_PER_LOSS * self.loss, MOST_DOUBT)
            * _across(self.lasting, DOUBTED_LASTING)
        )

    def random_access(self) -> float:
        """Above 0 if some neighbours seem to keep to no schedule."""
        evidence = self.hit * self.one_off * (self.fleeting + FLEETING_OFFSET) ** 2
        return RANDOM_ACCESS_SCALE * evidence - RANDOM_ACCESS_FROM

    def lone_neighbour(self) -> float:
        """How far, from 0 to 1, the hits could be those of one starved random-access node."""
        fewest, most = LONE_HITS
        if not fewest < self.hit < most:
            return 0.0
        inside = min(self.hit - fewest, most - self.hit, LONE_HITS_EDGE) / LONE_HITS_EDGE
        return inside * self.lasting

    def crowding(self) -> float:
        """Above 0 if too many nodes contend for the vacant phases."""
        return CROWDED_BELOW - self.quiet

    def out_of_step(self) -> bool:
        return self.lapse > OUT_OF_STEP_FROM
