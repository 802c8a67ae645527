"""Frames and files to typed columns and back, for the estimators and the command line alike."""
