"""Coverage-guided fuzzing of both decoders. It is not part of the test suite.

pip install atheris && python tests/slot_protocol/fuzz_decoder.py -max_total_time=60
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["slot_protocol"]):
    import slot_protocol as protocol

SEEDS = (
    protocol.Join("a", 1),
    protocol.Act(7, True, b"hi", 1, 2, 3),
    protocol.Leave(),
    protocol.Welcome(7, 10_000),
    protocol.Feedback(7, protocol.Result.SUCCESS, b"hi"),
    protocol.End(),
    protocol.Refused(protocol.Reason.WRONG_VERSION),
)


def decodes_or_refuses(data):
    for decode in protocol.decode_from_node, protocol.decode_from_channel:
        try:
            message = decode(data)
        except protocol.ProtocolError:
            continue
        assert decode(protocol.encode(message)) == message


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(SEEDS):
            Path(corpus, str(index)).write_bytes(protocol.encode(seed))
        atheris.Setup([*sys.argv, "-max_len=5000", corpus], decodes_or_refuses)
        atheris.Fuzz()
