"""Tracing a user's functions at each call, and compiling only for a new structure."""
