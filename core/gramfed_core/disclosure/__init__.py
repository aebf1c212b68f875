"""Disclosure control: what may leave a site, and what may be published. Nothing here reads or writes a file.

Start at `decision`, whose one function decides for a site. docs/policy.md states the same rules for a data officer.
"""
