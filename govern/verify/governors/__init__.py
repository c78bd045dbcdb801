"""The claims that come with each kind of governor."""
