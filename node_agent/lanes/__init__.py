"""One agent on a channel that keeps several slots open at once. See docs/channels.md."""
