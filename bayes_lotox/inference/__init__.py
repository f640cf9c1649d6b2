"""EM, NUTS and the relabelling of their solutions."""
