"""RDMA through rdma-core's libraries. Importing a module from here loads none of them."""
