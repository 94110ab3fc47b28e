"""ZeroMQ calls and events: the server, who may use it, and the client."""
