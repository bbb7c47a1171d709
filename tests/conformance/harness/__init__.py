"""What the conformance tests stand on: built guests, one server, and mocks on loopback."""
