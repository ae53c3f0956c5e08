"""Where the slots of a recording start, and how far its carrier is off."""
