"""The secure sum and the log's rules, with no I/O. docs/protocol.md is the guide.

`state` accepts or rejects every entry, for all parties. `member` makes all that a site says, `chair` all
that the coordinator says, and `tally` adds a round up.
"""
