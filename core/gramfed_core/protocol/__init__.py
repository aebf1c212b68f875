"""The secure sum and the log's rules, with no I/O. docs/protocol.md is the guide.

`state` accepts or rejects every entry, for all parties. `message_builder` makes all that a site says, and
`secure_sum` adds a round up. `tags` lets a site check a total that it did not add.
"""
