"""Shots, their files and readers, the detector, and the DataModules."""
