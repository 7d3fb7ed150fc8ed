"""Outcomes seen only for those who made one choice. The public names are at the top level."""
