"""A radio made of numpy and a stream of IQ samples to and from a GNU Radio flowgraph."""
