"""The impairments of captures that `check_hardware` looks for, and the noise level."""
