"""Negotiation rules, tokens, registered memory and providers."""
