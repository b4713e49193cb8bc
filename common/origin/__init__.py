"""What the server and the gateways both know of origins: HTTP's rules, with no I/O."""
