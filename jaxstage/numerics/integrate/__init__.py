"""Follows one member through time: steppers, step control, summaries and tangents."""
