"""Links: how bytes reach a protocol. Nothing here knows any wire format."""
