"""Real servers on loopback, started and stopped for the suite. `make interop` runs this."""
