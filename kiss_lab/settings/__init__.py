"""One typed model of every setting, and the layers that fill it."""
