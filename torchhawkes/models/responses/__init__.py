"""The ways to sum a kernel over events. `picking` chooses among them."""
