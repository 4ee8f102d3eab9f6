"""Speed and memory, each beside a peer or a stated limit. Run them with `make bench`."""
