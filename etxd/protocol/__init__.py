"""AODV-ETX as a state machine without I/O. `router.Router` is the way in.

`stack.py` joins the parts for RFC 3561 and the paper, and `etxd_stack.py` those of the default.
A discovery runs from `Router.need_route` through `Forwarding`, `Traffic`, `Discoveries`,
`RreqQueue` and `Flooding`. Each RREQ and RREP goes to `RouteTable.consider`, and `Forwarding`
installs what that takes.
"""
