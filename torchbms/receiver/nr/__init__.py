"""The 5G NR uplink: PUSCH settings, transport blocks, and their receiver."""
