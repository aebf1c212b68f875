"""Disclosure control: what may leave a site, and what may be published. Nothing here reads or writes a file."""
