"""Tests of the real daemon, in a process of its own."""

slow = True
