"""The wire contract, gramfed.proto, and the stubs that `make stubs` generates from it."""
