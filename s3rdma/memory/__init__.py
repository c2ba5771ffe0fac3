"""The memory that transfers use: blocks, their pool and budget, and the caller's buffers."""
