"""What works on any model: exact formulas, simulation, sweeps, optimisation and sensitivities."""
