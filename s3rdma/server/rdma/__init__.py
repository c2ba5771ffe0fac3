"""The server side of RDMA negotiation."""
