"""The conformance suite's guest. Those in the other languages have the same classes and methods."""

import agent
import catalog
import history
import live
import mail
import reader
import shelf
import versions
import worker

__all__ = ["agent", "catalog", "history", "live", "mail", "reader", "shelf", "versions", "worker"]
