"""The metric ETT (Köbel et al., equations 1–3). docs/reservations.md describes it."""
