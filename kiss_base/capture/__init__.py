"""`--pcap`: the frames that a daemon sees, as a pcapng file that Wireshark opens."""
