from tests.faults.rig import faulty_server, rig  # noqa: F401
