"""The inputs that recording and checking have in common."""

import numpy as np

from channel_emulator.channel import Channel
from channel_emulator.media.ideal import IdealMedium
from channel_emulator.settings import EmulatorSettings
from slot_protocol import decode_from_node, encode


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
