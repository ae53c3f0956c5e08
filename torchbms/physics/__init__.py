"""Arrays, pilots, ADCs, the sensing operator and channel simulation."""
