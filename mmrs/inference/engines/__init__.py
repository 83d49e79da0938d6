"""The libraries that can run a network, each behind :class:`~.base.Engine`."""
