"""Rebuilds what happened from packets, and says what is wrong.

A *spot* is a node, a link or a loop. A packet has a *fate*, and a discovery an *outcome*. A *spell*
is a time in which packets fare badly at a spot. A *finding* is what the user is told. It names a
*cause* only where the captures rule out the others.
"""
