"""The inputs that recording and checking have in common."""

import subprocess

import numpy as np

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import EmulatorSettings
from slot_protocol import Result, decode_from_node, encode

# The preset of each node in the stored run, and the nodes whose exports' names have these prefixes.
NODES = {"0": "adaptive", "1": "lite", "2": "schedule"}
EXPORTS = {"": "0", "schedule-": "2"}
SLOTS = 600
# Four nodes from one header share a channel, and the senders of each slot are printed as a digit.
C_PROGRAM = r"""
#include <stdio.h>
#include HEADER
int main(void) {
    static struct kiss_station stations[4];
    unsigned senders = 0;
    for (unsigned i = 0; i < 4; i++)
        kiss_start(&stations[i], 1000 * i);
    for (unsigned slot = 0; slot < SLOTS; slot++) {
        unsigned last = senders, clash = last & (last - 1);
        senders = 0;
        for (unsigned i = 0; i < 4; i++) {
            enum kiss_result heard = clash ? KISS_COLLISION : last ? KISS_SUCCESS : KISS_IDLE;
            enum kiss_result result = last >> i & 1 ? (clash ? KISS_NO_ACK : KISS_ACK) : heard;
            senders |= (unsigned)kiss_step(&stations[i], result, 2) << i;
        }
        printf("%x", senders);
    }
}
"""


def answers_of_a_channel(sent):
    channel = Channel(IdealMedium(), EmulatorSettings(), lambda _: None, nodes=2, slots=4)
    return [
        [to, encode(answer).hex()]
        for peer, data in sent
        for to, answer in channel.receive(peer, decode_from_node(bytes.fromhex(data)), 0.0)
    ]


def onnx_inputs(network):
    """From arithmetic, since a random generator's stream may change between versions."""
    history = np.arange(np.prod(network.history_shape)).reshape(network.history_shape) % 3
    return history.astype(np.float32), np.sin(np.arange(network.noise_size)).astype(np.float32)


def decisions_of_a_stateful_file(network):
    """A digit for each slot, beside a rival that sends in three slots of ten."""
    state, result, decisions = np.zeros(network.state_size, np.float32), Result.MISSED, ""
    for slot in range(SLOTS):
        noise = 2 * np.sin((slot + 1) ** 2 * np.arange(1, network.noise_size + 1))
        transmit, state = network.step(state, result, 1, noise.astype(np.float32))
        rivals = (1, 0, 0, 2, 0, 0, 0, 1, 0, 0)[slot % 10]
        result = (Result.NO_ACK if rivals else Result.ACK) if transmit else Result(rivals)
        decisions += str(int(transmit))
    return decisions


def senders_under_a_header(header, scratch):
    program = scratch / "nodes"
    command = ["cc", f'-DHEADER="{header}"', f"-DSLOTS={SLOTS}", "-ffp-contract=off", "-xc", "-"]
    subprocess.run([*command, "-o", program], input=C_PROGRAM, text=True, check=True)
    return subprocess.check_output(program, text=True)
