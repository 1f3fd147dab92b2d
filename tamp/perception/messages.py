"""Moved to `link`."""

from tamp.perception.link import Message as Message
