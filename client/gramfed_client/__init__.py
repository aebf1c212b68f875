"""A site: its files, its policy and ledger, and its side of the wire."""
