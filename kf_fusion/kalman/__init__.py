"""Kalman steps for any model."""
