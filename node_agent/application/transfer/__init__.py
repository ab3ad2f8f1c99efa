"""A file from one application to another, in rounds: offer, list of wanted pieces, pieces.

The access point's acknowledgement does not show that the receiver heard a frame, so it is the
receiver that says what is missing and when the file is whole.
"""
