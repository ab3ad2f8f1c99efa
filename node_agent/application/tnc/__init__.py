"""The TNC port: KISS framing over TCP, for packet-radio programs."""
