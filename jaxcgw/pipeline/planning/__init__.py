"""Choosing the deepest search that a budget can buy."""
