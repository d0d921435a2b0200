"""Adapters that give each kind of model one interface: its data, a posterior draw, and a simulator."""
