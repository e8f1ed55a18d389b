"""Real time to model time and back: ticks, zones and the calendar. `clock.Clock` joins them."""
