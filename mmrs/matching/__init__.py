"""Matching what two sides say about their bands, values and classes. No torch. Internal.

Each ``match_`` function answers how one side becomes the other: with an identity, a conversion and its note, or an
error that shows both sides. What a side does not say goes by position. ``geo.warping.Warper`` matches grids.
"""
