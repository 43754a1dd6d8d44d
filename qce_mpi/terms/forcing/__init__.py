"""These terms come from no energy. What they do to the energy is booked as work."""
