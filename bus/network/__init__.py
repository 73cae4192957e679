"""Links between hosts: addresses, keys, sockets, and the checks on whatever arrives."""
