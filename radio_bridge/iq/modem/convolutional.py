"""The convolutional code of IEEE 802.11a: constraint length 7, punctured to rate 3/4.

native/viterbi.c is the same decoder, faster.
"""

import numpy as np

from radio_bridge.iq.modem.waveform import Bits, Samples

_MEMORY = 6
_STATES = 2**_MEMORY
# The generators 133 and 171 in octal, with the newest bit's tap first.
_GENERATORS = np.array([[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]], np.uint8)
# Three bits give six coded bits, of which these four are sent, as two symbols.
_PERIOD = 3
_SENT = [0, 1, 2, 5]
# A received bit becomes a whole number, so that every decoder makes the same decisions.
_SOFT_SCALE = 32
_SOFT_LIMIT = 127

# A register holds the newest bit lowest. Its low six bits are the state that it leads to, and its
# high six the state that it comes from.
_REGISTERS = np.arange(2 * _STATES)
_SIGNS = 1 - 2 * ((_REGISTERS[:, None] >> np.arange(_MEMORY + 1) & 1) @ _GENERATORS.T % 2)
_ORIGINS = _REGISTERS >> 1


def coded_symbols(bits: int) -> int:
    """How many QPSK symbols carry these bits, and the zeros that empty the register."""
    return -(-(bits + _MEMORY) // _PERIOD) * len(_SENT) // 2


def encode(bits: Bits) -> Bits:
    periods = 2 * coded_symbols(len(bits)) // len(_SENT)
    coded = np.zeros((periods * _PERIOD, 2), np.uint8)
    for column, generator in enumerate(_GENERATORS):
        coded[: len(bits) + _MEMORY, column] = np.convolve(bits.astype(np.float32), generator)
    return coded.reshape(periods, -1)[:, _SENT].ravel() & np.uint8(1)


def decode(symbols: Samples) -> tuple[bytes, float]:
    """The Viterbi algorithm: the likeliest bytes, given a register that starts and ends empty.

    It also gives the share of the symbols' power that the best path explains, however that ends.
    """
    received = np.nan_to_num(symbols.view(np.float32)).clip(-_SOFT_LIMIT, _SOFT_LIMIT) * _SOFT_SCALE
    soft = np.zeros((len(received) // len(_SENT), 2 * _PERIOD), np.int64)
    soft[:, _SENT] = received.clip(-_SOFT_LIMIT, _SOFT_LIMIT).reshape(-1, len(_SENT))
    branches = soft.reshape(-1, 2) @ _SIGNS.T

    metrics = np.where(np.arange(_STATES) == 0, 0, -(2**20))
    for branch in branches:
        branch += metrics[_ORIGINS]
        metrics = np.maximum(branch[:_STATES], branch[_STATES:])
    oldest_bits = branches[:, _STATES:] > branches[:, :_STATES]

    bits = np.zeros(len(branches), np.uint8)
    state = 0
    for step in reversed(range(len(bits))):
        bits[step] = state & 1
        state = (state + _STATES * oldest_bits.item(step, state)) >> 1
    explained = int(metrics.max()) ** 2 / max(1, len(received) * int(np.vdot(soft, soft)))
    return np.packbits(bits)[: (len(bits) - _MEMORY) // 8].tobytes(), explained
