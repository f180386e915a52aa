"""Controllers, simulation, confidence bounds and exports."""
