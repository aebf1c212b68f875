"""Moments, analyses, the plan and the protocol. Nothing here opens a socket or writes to a terminal."""
