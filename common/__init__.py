"""What the three roles share: the network model, settings, wire format, transport, storage."""
