"""Access logs, and the lists that go with them: requests for each file, users of clients."""
