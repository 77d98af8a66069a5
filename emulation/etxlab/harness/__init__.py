"""Many runs: planned, carried out, stored, averaged and tabulated in one way.

`etxlab sweep`, `bench` and `reproduce` differ only in which runs they ask for, and in what their
tables hold.
"""
