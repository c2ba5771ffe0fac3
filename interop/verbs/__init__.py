"""Tests on real verbs: on this host's RDMA device, or on SoftRoCE in a guest."""
