"""The port for IP: a TUN device, its managed queue, and the table of who has which address."""
