"""Whether a request goes by RDMA, and what keeps its data safe. Does no I/O of its own."""
