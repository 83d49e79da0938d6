"""Sliding-window inference: the window grid, reading, blending and test-time augmentation."""
