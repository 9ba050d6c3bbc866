"""Hosts: one class for each kind of application, behind the one interface that a node drives."""
