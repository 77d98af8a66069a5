"""Neighbours: which links exist, how well each delivers, and whether it has failed.

`judges.py` is the place to start: it turns `estimator.py` and `detector.py` into a link's state.
"""
