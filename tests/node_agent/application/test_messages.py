import pytest

from node_agent.application import messages


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (("hello", 2.0**40, True, 0), "session in hello must be int, not float"),
        (("send", 1, 1, "text"), "payload in send must be bytes, not str"),
        (("send", 1), "the fields of send are session, ticket, payload"),
    ],
)
def test_a_malformed_message_is_refused_by_the_name_of_its_field(fields, cause):
    with pytest.raises(ValueError, match=cause):
        messages.unpack(messages.pack(*fields), messages.TO_NODE)
