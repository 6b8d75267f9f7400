"""Turns a table's columns into features, by an encoding that is fitted once and stored."""
