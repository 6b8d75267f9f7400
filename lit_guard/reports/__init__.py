"""Turns results into tables, plots and a page. Nothing here loads torch."""
