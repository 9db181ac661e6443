"""Everything around a method: checks, rescaling, the final fit, status and derivatives."""
