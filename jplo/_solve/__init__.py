"""Everything around a method: checks, rescaling, the last fit, status and derivatives."""
