"""The asyncio shell that joins the protocol core to the kernel."""
