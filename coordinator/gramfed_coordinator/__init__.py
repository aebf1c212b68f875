"""The coordinator: invitations, the stored log and the gRPC service."""
