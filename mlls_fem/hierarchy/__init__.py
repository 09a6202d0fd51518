"""What a model offers, the models that need no DOLFINx, and how a store recognises one."""
